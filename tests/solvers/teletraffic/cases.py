import random

from overlane.solvers.runner import load
from overlane.solvers.teletraffic.network import Network


def link(name, cost=1, **more):
    return {"name": name, "cost": cost, **more}


def stream(name, rate, *routes, **more):
    """Links have one-letter names here, so a route is a string."""
    return {"name": name, "rate": rate, "routes": [list(route) for route in routes], **more}


def dimensioning(links, streams, goal="max-profit"):
    return {"kind": "dimensioning", "goal": goal, "links": links, "streams": streams}


def adaptation(links, streams, **more):
    return {"kind": "adaptation", "links": links, "streams": streams, **more}


def three_direct_links(charge, goal):
    """The dimensioning paper's example."""
    rows = [("AB", 5, 10), ("CB", 6, 15), ("AC", 7, 20)]
    streams = [stream(n, rate, [n], charge=charge, max_blocking=0.1) for n, _, rate in rows]
    return dimensioning([link(name, cost) for name, cost, _ in rows], streams, goal)


def triangle(rates, start=(3, 3, 3), **more):
    """The adaptation paper's network 3L."""
    return _paper_network([("a", "bc"), ("b", "ac"), ("c", "ab")], 0.2, rates, start, more)


def five_links(rates, start=(3, 3, 3, 3, 3), **more):
    """Its network 5L: a, b and c join node 0 to nodes 1, 2 and 3; d joins 1 and 2, e 2 and 3."""
    return _paper_network([("a", "bd"), ("b", "ad", "ce"), ("c", "be")], 0.1, rates, start, more)


def _paper_network(routes, cost, rates, start, more):
    links = [link(name, cost, capacity=n) for name, n in zip("abcde", start, strict=False)]
    streams = [
        stream(f"s{r[0]}", rate, *r, charge=1) for rate, r in zip(rates, routes, strict=True)
    ]
    return adaptation(links, streams, **more)


def all_alike(content):
    """Every link has one cost and every stream one load, so that a search meets many ties."""
    links = [each | {"cost": content["links"][0]["cost"]} for each in content["links"]]
    terms = {"rate": content["streams"][0]["rate"], "holding": 1}
    return content | {"links": links, "streams": [each | terms for each in content["streams"]]}


def network_of(content):
    problem = load(content)[1]
    return Network(problem.links, problem.streams)


def random_traffic(kind, seed):
    """Small enough for an exact chain, with shared links, second routes and limits."""
    draw = random.Random(seed)
    names = "abc"[: draw.randint(1, 3)]
    links = [link(name, draw.choice([0.1, 0.2, 0.2, 0.35])) for name in names]
    streams = []
    for number in range(draw.randint(1, 3)):
        first, *others = draw.sample(names, len(names))
        routes = draw.choice([[first], [first, others], [[first, *others[:1]]]])
        streams.append(
            stream(
                f"s{number}",
                draw.choice([0.5, 1, 1, 1.3]),
                *filter(None, routes),
                holding=draw.choice([1, 1, 0.5]),
                charge=draw.choice([1, 1, 2.5]),
                max_blocking=draw.choice([None, 0.2]),
            )
        )
    if kind == "dimensioning":
        return dimensioning(links, streams, draw.choice(["min-cost", "max-profit"]))
    links = [each | {"capacity": draw.randint(0, 4)} for each in links]
    return adaptation(links, streams, max_blocking=draw.choice([None, None, 0.1]))
