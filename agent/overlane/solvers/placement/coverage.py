"""Which servers could serve which demand."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from overlane.solvers.placement.network import Floats, Indices, Mask
from overlane.solvers.placement.search import Search

MAX_CELLS = 200_000_000


@dataclass(frozen=True)
class Coverage:
    """A group is the requests of one service that reach the same servers."""

    service: Indices  # by group
    count: Floats  # by group
    reach: Mask  # by group and server
    most_lanes: Floats  # by service and server: what fits, and has clients in reach


def coverage_of(search: Search) -> Coverage | None:
    """None if it would take more than a third of the time, or too much memory."""
    case, stop_s = search.case, search.remaining_s * 2 / 3
    kinds = Counter((case.requests[r].place, case.requests[r].service) for r in search.requests)
    groups: Counter[tuple[int, bytes]] = Counter()
    for (place, s), count in kinds.items():
        if search.remaining_s <= stop_s or len(groups) * len(case.servers) > MAX_CELLS:
            return None
        groups[s, case.in_reach(place, s).tobytes()] += count
    reach = np.frombuffer(b"".join(mask for _, mask in groups), bool).reshape(len(groups), -1)
    near = np.zeros(case.most_lanes.shape)
    for ((s, _), count), mask in zip(groups.items(), reach, strict=True):
        near[s] += count * mask
    return Coverage(
        service=np.array([s for s, _ in groups], np.intp),
        count=np.array(list(groups.values()), float),
        reach=reach,
        most_lanes=np.minimum(case.most_lanes, near),
    )


def classes_of(*traits: Floats | Mask) -> list[Indices]:
    """The servers that are alike, given arrays with a row for each server."""
    members: dict[bytes, list[int]] = {}
    for server, rows in enumerate(zip(*traits, strict=True)):
        members.setdefault(b"".join(row.tobytes() for row in rows), []).append(server)
    return [np.array(servers, np.intp) for servers in members.values()]
