"""The nouns, and reading them from users' files."""
