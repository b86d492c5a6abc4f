"""Overlane: a service overlay that keeps latency promises and plans its own capacity."""
