"""What an agent offers to people and programs."""
