"""Rooms at the servers: which member arbitrates each, and which instance holds it.

A host opens a room only when the room's arbiter has granted its claim. The arbiter stores nothing
that it cannot learn again from the hosts, so any server can take its place.
"""
