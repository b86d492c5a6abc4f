"""The only code that talks to OR-Tools."""
