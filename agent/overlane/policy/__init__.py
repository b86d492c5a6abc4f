"""Fast, pure decisions, shared by the live agent and the offline heuristics."""
