"""Prometheus metrics, read from the agent's parts when they are scraped."""
