"""The wiring of one agent, a file for each layer. Only here do all of its parts meet."""
