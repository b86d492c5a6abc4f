"""Lower bounds and proofs of infeasibility. They hold under any routing, with no approximation."""

import numpy as np

from overlane.solvers.kind import quote_names
from overlane.solvers.teletraffic.erlang import erlang_b
from overlane.solvers.teletraffic.network import Array, Network


def profit_bound(network: Network, revenue: Array) -> float:
    """An upper bound on revenue less cost: no circuit idles, on the cheapest routes."""
    margin = revenue - network.least_cost
    carried = np.where(margin < 0, 1 - network.limit, 1.0)
    carried[[not routes for routes in network.routes_of]] = 0
    return float(margin @ carried)


def least_capacity(network: Network) -> Array:
    """Each link must at least hold the admitted load of the streams that cannot avoid it."""
    uses = (network.stream_routes @ network.route_links).tocoo()
    unavoidable = uses.data == np.diff(network.stream_routes.indptr)[uses.row]
    admitted = network.work * (1 - network.limit)
    return np.bincount(uses.col, admitted[uses.row] * unavoidable, len(network.links))


def why_infeasible(network: Network) -> str | None:
    """Why the limits cannot be met, where that can be proved."""
    entries = network.upper[network.route_links.indices]
    room = np.minimum.reduceat(entries, network.route_links.indptr[:-1])
    calls = network.stream_routes @ (room // network.width[network.route_stream])
    least_blocking = erlang_b(network.load, calls)
    for index, (stream, routes) in enumerate(zip(network.streams, network.routes_of, strict=True)):
        limit, least, name = network.limit[index], least_blocking[index], f"stream {stream.name!r}"
        if limit < 1 and not routes:
            return f"{name} has no route, so all of its calls are blocked"
        if limit == 0:
            return f"{name} has a max_blocking of 0, and any finite capacity blocks some calls"
        if least > limit * (1 + 1e-6):
            return (
                f"{name} is blocked at least {least:.3g} of the time, above its limit of "
                f"{limit:g}, within the max_capacity of {_capped_links(network, [index])}"
            )
    least_capacities = least_capacity(network)
    for link, needed, most in zip(network.links, least_capacities, network.upper, strict=True):
        if needed > most:
            users = [s.name for s in network.streams if any(link.name in r for r in s.routes)]
            return (
                f"link {link.name!r} must carry {needed:.4g} circuits for {quote_names(users)}, "
                f"above its max_capacity of {link.max_capacity}"
            )
    if network.max_blocking == 0:
        return "the network has a max_blocking of 0, and any finite capacity blocks some calls"
    least_overall = network.network_blocking(least_blocking)
    if network.max_blocking is not None and least_overall > network.max_blocking * (1 + 1e-6):
        worst = network.streams[int((least_blocking * network.rate).argmax())]
        cause = "too little max_capacity on its routes" if worst.routes else "no route"
        return (
            f"the network blocks at least {least_overall:.3g} of its calls, above its limit of "
            f"{network.max_blocking:g}: stream {worst.name!r} has {cause}"
        )
    return None


def violated_limits(network: Network, blocking: Array) -> str:
    """Names the limits that these blockings exceed."""
    over = np.flatnonzero(blocking > network.limit * (1 + 1e-12)).tolist()
    names = quote_names([network.streams[stream].name for stream in over])
    what = f"stream {names}" if over else "the network"
    capped = _capped_links(network, over or list(range(len(network.streams))))
    within = f" within the max_capacity of {capped}" if capped else ""
    return f"the blocking limit of {what}{within}"


def _capped_links(network: Network, streams: list[int]) -> str:
    links = [network.links[link] for link in np.unique(network.stream_links[streams].indices)]
    return quote_names([link.name for link in links if link.max_capacity is not None])
