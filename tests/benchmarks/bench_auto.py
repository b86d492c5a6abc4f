"""`auto` against the best other method of each kind. `dimensioning` has no other."""

from contextlib import suppress
from itertools import chain, cycle, product, starmap
from random import Random

from overlane.solvers import generate, runner, solve
from overlane.solvers.adaptation.markov_chain import IntractableError
from overlane.solvers.kind import OPTIMAL_GAP, relative_gap
from tests.solvers.design.facility_cases import ENCODINGS, holmberg_like

LIMIT_S = 5
SEEDS = range(2)


def generated(kind, shapes):
    for shape, options in shapes.items():
        for seed in SEEDS:
            yield f"{shape}, seed {seed}", generate(kind, seed, **options)


def compare(board, problems):
    rows, losses = [], []
    for title, content in problems:
        kind, problem = runner.load(content)
        maximises = (
            kind.name in ("placement", "adaptation") or getattr(problem, "goal", "") == "max-profit"
        )
        sign = -1 if maximises else 1
        results = []
        for method in kind.methods.keys() - {"auto"}:
            with suppress(IntractableError):
                results.append(solve(problem, method, LIMIT_S))
        answered = [result for result in results if result.answered]
        auto = solve(problem, "auto", LIMIT_S)
        other = min(answered, key=lambda x: (sign * x.objective, x.seconds), default=results[0])
        if other.answered and not auto.answered:
            losses.append(1.0)
        elif other.answered and sign * other.objective < sign * auto.objective:
            losses.append(relative_gap(auto.objective, other.objective))
        best = other.method if answered else "none"
        rows.append((title, *described(auto), best, *described(other)))
    board.table(("case", "auto", "status", "s", "best other", "its value", "status", "s"), rows)
    board.figure(
        f"{kind.name}: the most that auto loses in {len(rows)} cases",
        100 * max(losses, default=0),
        "%",
        at_most=100 * OPTIMAL_GAP,
    )


def described(result):
    return f"{result.objective:.6g}" if result.answered else "", result.status, result.seconds


def bench_placement(board):
    """Against ilp, gsp and osp, with 5 s for each."""
    tight, large = {"max_rtt_ms": (40, 70, 100)}, {"requests": 2500, "services": 20}
    shapes = {
        "15 × 100": {},
        "15 × 100, no routing": {"routing": False},
        "8 × 200, overloaded": {"servers": 8, "requests": 200, "priorities": 5},
        "30 × 60, tight SLAs": {"servers": 30, "requests": 60} | tight,
        "15 × 80, tight SLAs, relays": {"relays": 5, "requests": 80} | tight,
        "40 × 150, tight SLAs": {"servers": 40, "requests": 150, "priorities": 3} | tight,
        "5 clusters": {"clusters": 5, "requests": 250, "services": 20},
        "8 clusters, tight SLAs": {"clusters": 8, "relays": 5, "requests": 300} | tight,
        "50 clusters, tight SLAs": {"clusters": 50} | large | tight,
        "500 × 2,500": {"servers": 500} | large,
    }
    unequal = generated("placement", {"25 unequal servers": {"servers": 25, "requests": 150}})
    compare(board, chain(generated("placement", shapes), starmap(_with_unequal_servers, unequal)))


def _with_unequal_servers(title, problem):
    draw = Random(title)
    for server, key in product(problem["servers"], ("cpu", "memory_mib", "in_mbps", "out_mbps")):
        server[key] = round(server[key] * draw.uniform(0.4, 2), 2)
    return title, problem


def bench_design(board):
    """Against milp, with 5 s for each."""
    small = {"sites": 15, "users": 12, "destinations": 6}
    shapes = {
        "30 sites": {},
        "routing only": {"sites": 50, "install_cost": 0},
        "links that bind": small | {"demand_mbps": 4},
        "two homes": small | {"homes": 2},
        "profit, with a budget": small | {"goal": "max-profit", "budget": 120},
        "transit-stub": {"topology": "transit-stub", "sites": 40, "users": 10, "destinations": 10},
    }
    tight = [
        (f"tight sites, {name}, as {encoding}", case.design(encoding))
        for (name, case), encoding in zip([*holmberg_like().items()][3::8], cycle(ENCODINGS))
    ]
    compare(board, chain(generated("design", shapes), tight))


def bench_cdn(board):
    """Against extensive, lshaped, multicut and greedy, with 5 s for each."""
    small = {"consumers": 20, "slots": 6, "scenarios": 3}
    shapes = {
        "the paper's size": {},
        "small": small,
        "dear and unequal rents": small | {"price": 0.5, "price_spread": 0.5},
        "60 candidate sites": small | {"physical": 60, "physical_mbps": 4000, "price": 0.2},
    }
    compare(board, generated("cdn", shapes))


def bench_adaptation(board):
    """Against mdpd and mdp, with 5 s for each."""
    shapes = {
        "a triangle": {},
        "a triangle, blocking limited": {"max_blocking": 0.02},
        "calls of two sizes": {"nodes": 4, "streams": 4, "degree": 2, "circuits": 2, "rate": 1},
        "12 nodes": {"nodes": 12, "rate": 10, "capacity": 20},
    }
    compare(board, generated("adaptation", shapes))


def bench_steering(board):
    """Against milp, with 5 s for each."""
    tiny = {"ingresses": 3, "servers": 7, "services": 2, "paths": 16, "leases": 25}
    shapes = {
        "10 nodes": tiny | {"room": 100},
        "10 nodes, large instances": tiny | {"room": 50, "instance": 5},
        "30 nodes": {"ingresses": 10, "servers": 20},
        "100 nodes": {},
    }
    compare(board, generated("steering", shapes))
