"""The same problem as someone else would write it. It shares nothing with the solvers' scaling."""

# Lists whose order means something: a path, a preference, or time.
ORDERED = {"routes", "demand_mbps"}
MONEY = {"budget", "install_cost", "refusal_cost", "charge", "cost", "cost_per_mbps"}


def factor_for(kind, key, within, money, bandwidth, time):
    if kind in ("dimensioning", "adaptation"):
        return {"cost": money / time, "charge": money, "rate": 1 / time, "holding": time}.get(key)
    priced = key in ("price", "access", "cost_per_mbps") or (key, kind) == ("cost", "design")
    if priced:
        return money / bandwidth
    if key in MONEY:
        return money
    if key.endswith("_mbps"):
        return bandwidth
    return time if key in ("latency", "max_rtt_ms") else within


def in_units(problem, money=1.0, bandwidth=1.0, time=1.0):
    """Every amount of money, bandwidth and time is so many times its old figure."""

    def convert(value, factor):
        if isinstance(value, dict):
            return {
                key: convert(each, factor_for(problem["kind"], key, factor, money, bandwidth, time))
                for key, each in value.items()
            }
        if isinstance(value, list | tuple):
            return [convert(each, factor) for each in value]
        return value * factor if factor and isinstance(value, int | float) else value

    return convert(problem, None)


def objective_factor(kind, money=1.0, bandwidth=1.0, time=1.0):
    return {"placement": 1, "dimensioning": money / time, "adaptation": money / time}.get(
        kind, money
    )


def shuffled(value, draw, key=None):
    if isinstance(value, dict):
        items = draw.sample(list(value.items()), len(value))
        return {k: shuffled(each, draw, key if key in ORDERED else k) for k, each in items}
    if not isinstance(value, list | tuple) or key in ORDERED:
        return value
    if key == "nodes" and all(isinstance(each, str) for each in value):
        return value
    return [shuffled(each, draw) for each in draw.sample(value, len(value))]


def renamed(problem, draw):
    old = sorted(set(_names(problem)))
    new = dict(zip(old, (f"é {n}" for n in draw.sample(range(10_000), len(old))), strict=True))

    def rename(value):
        if isinstance(value, dict):
            return {rename(key): rename(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [rename(each) for each in value]
        return new.get(value, value) if isinstance(value, str) else value

    return rename(problem)


def _names(value):
    if isinstance(value, dict):
        for key, each in value.items():
            if key == "name":
                yield each
            elif key in ("latency", "demand_mbps"):
                yield from each
            yield from _names(each)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _names(each)
