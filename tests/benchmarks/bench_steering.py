import time
from statistics import fmean, median

from overlane.solvers import generate, solve

TINY = {"ingresses": 3, "servers": 7, "services": 2, "paths": 16, "leases": 25}
LIMIT_S = 8


def cpu_ms(problem, method):
    started = time.process_time()
    result = solve(problem, method)
    assert result.status == "optimal"
    return 1000 * (time.process_time() - started)


def bench_tiny(board):
    """Ten nodes, as a replay poses them: CPU time to a proof, with parsing and checking."""
    solve(generate("steering", 0, **TINY))  # loads the libraries
    rows = []
    for title, options, limit_ms in (
        ("no limit binds", {"room": 10_000, "bounded": 0}, 3),
        ("some leases have bounds", {"room": 10_000}, 10),
        ("three servers are needed", {"room": 100}, 10),
        ("five servers are needed", {"room": 50}, 10),
        ("instances take 2.5% of a server", {"room": 200, "instance": 5}, 10),
        ("instances take 5% of a server", {"room": 100, "instance": 5}, None),
        ("instances take 10% of a server", {"room": 50, "instance": 5}, None),
    ):
        problems = [generate("steering", seed, **TINY, **options) for seed in range(50)]
        auto = [cpu_ms(problem, "auto") for problem in problems]
        milp = [cpu_ms(problem, "milp") for problem in problems[:10]]
        board.figure(title, fmean(auto), "ms", at_most=limit_ms)
        rows.append([title, *(round(x, 1) for x in (median(auto), max(auto), fmean(milp)))])
    board.table(["case", "median ms", "slowest ms", "milp, mean ms"], rows)


def bench_hundred_nodes(board):
    """30 ingresses, 70 servers, 150 demands and 40 leases, with 8 s for each problem."""
    plain = [solve(generate("steering", seed), time_limit_s=LIMIT_S) for seed in range(10)]
    board.figure("worst gap of ten", 100 * max(x.gap for x in plain), "%", at_most=1.5)
    board.figure("proved optimal", sum(x.status == "optimal" for x in plain))
    board.figure("median time", median(x.seconds for x in plain), "s")
    packed = [
        solve(generate("steering", seed, instance=8), time_limit_s=LIMIT_S) for seed in range(3)
    ]
    board.figure("worst of three, instances of 2.5%", 100 * max(x.gap for x in packed), "%")
    board.figure("longest", max(x.seconds for x in plain + packed), "s", at_most=LIMIT_S + 1)
