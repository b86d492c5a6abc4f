"""One package for each kind of problem. The agent's own process never imports this."""
