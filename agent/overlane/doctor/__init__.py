"""Checks of an agent or of its config. Each finding says what is wrong and what to do."""
