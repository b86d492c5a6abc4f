"""From live demand to problems, to a child process, to a plan."""
