"""Refusals that are about the room. They send an ingress to its host, not to the next candidate."""

from overlane.errors import RefusedError

ELSEWHERE = "room_elsewhere"  # the one key of its reasons is the room's host
NOT_HERE = "room_not_here"
UNDECIDED = "room_undecided"  # it is worth another try
ABOUT_THE_ROOM = (ELSEWHERE, NOT_HERE, UNDECIDED)


def undecided(why: str) -> RefusedError:
    return RefusedError(why, cause=UNDECIDED)
