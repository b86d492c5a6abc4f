"""The `overlane` command."""
