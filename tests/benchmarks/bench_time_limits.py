"""No method may overrun its time limit by more than 10% or a second."""

from overlane.solvers import generate, runner
from tests.benchmarks.bench_design import run_command

LIMITS_S = (2, 8)
# From what a method can nearly finish to what it can hardly load, where overruns differ in cause.
SIZES = {
    "placement": [
        {"servers": 40, "requests": 300},
        {"servers": 500, "requests": 2500},
    ],
    "design": [{"sites": 35}, {"sites": 80}, {"sites": 200}],
    "dimensioning": [{"nodes": 30, "routes": 3}, {"nodes": 12, "rate": 2000, "circuits": 4}],
    "adaptation": [
        {"rate": 8, "capacity": 9, "max_blocking": 0.005},
        {"nodes": 30, "rate": 50, "capacity": 100, "max_blocking": 0.005},
    ],
    "cdn": [
        {"consumers": 30, "slots": 8, "scenarios": 3, "price": 0.2},
        {"consumers": 200, "physical": 60, "virtual": 40},
    ],
    "steering": [{"instance": 8}, {"ingresses": 150, "servers": 150, "leases": 300}],
}


def overruns(board, kind):
    rows, worst = [], 0
    for options in SIZES[kind]:
        problem = generate(kind, 0, **options)
        size = ", ".join(f"{key} {value}" for key, value in options.items())
        for method in runner.kind_named(kind).methods:
            if method == "mdp" and "nodes" in options:
                continue  # it refuses a large network
            for limit_s in LIMITS_S:
                flags = ("--method", method, "--time-limit", str(limit_s))
                result, wall_s, _, _ = run_command(problem, *flags)
                rows.append((size, method, limit_s, result.status, result.seconds, wall_s))
                worst = max(worst, (wall_s - limit_s) / max(1, 0.1 * limit_s))
    board.table(("size", "method", "limit", "status", "seconds", "the whole command"), rows)
    board.figure(f"{kind}: the longest overrun of a whole command", worst, "s", at_most=1)


def bench_every_method(board):
    """Each method of each kind as a command, on problems that it cannot finish."""
    for kind in runner.KINDS:
        overruns(board, kind)
