"""Sockets between agents: gossip, channels, relaying and link emulation."""
