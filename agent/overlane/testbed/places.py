"""The places of a compose testbed: as many as were asked for, however sparse the latency file."""

from collections.abc import Collection, Mapping

from overlane.model.latency import Latency
from overlane.testbed.scenes import Scenes, choose_scenes

Neighbours = Mapping[str, Collection[str]]


def choose_places(latency: Latency, count: int) -> Scenes:
    """The demo's choice from the largest linked group, filled up with their neighbours."""
    links = _usable(latency)
    group: list[str] = []
    unseen = dict.fromkeys(links)
    while len(unseen) > len(group):
        found = reached(links, [next(iter(unseen))])
        group = max(group, found, key=len)
        for name in found:
            del unseen[name]
    scenes = choose_scenes(_among(links, latency, group), count)
    names = reached(links, scenes.names)[:count]
    chosen = _among(links, latency, names)
    detour = scenes.detour if scenes.detour and scenes.detour.host != scenes.client else None
    return Scenes(names, chosen.rtt_ms, chosen.loss, detour)


def reached(links: Neighbours, starts: Collection[str], without: str = "") -> list[str]:
    """Breadth first, so each place after the starts has a link to an earlier one."""
    found = list(dict.fromkeys(starts))
    seen = {*found, without}
    for name in found:
        fresh = [other for other in links[name] if other not in seen]
        found += fresh
        seen.update(fresh)
    return found


def _usable(latency: Latency) -> dict[str, dict[str, float]]:
    """No node's name has a slash, and a link that is cut joins nothing."""
    cut = {ends for pair, loss in latency.loss.items() if loss == 1 for ends in (pair, pair[::-1])}
    return {
        a: {b: ms for b, ms in row.items() if "/" not in b and (a, b) not in cut}
        for a, row in latency.rtt_ms.items()
        if "/" not in a
    }


def _among(
    links: Mapping[str, Mapping[str, float]], latency: Latency, names: Collection[str]
) -> Latency:
    kept = set(names)
    rtt_ms = {
        a: {b: ms for b, ms in row.items() if b in kept} for a, row in links.items() if a in kept
    }
    return Latency(rtt_ms, {pair: x for pair, x in latency.loss.items() if kept.issuperset(pair)})
