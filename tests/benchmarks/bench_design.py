import json
import math
import os
import subprocess
import sys
import tempfile
import time
from itertools import count, islice
from pathlib import Path
from statistics import mean, median, stdev

from overlane.solvers import Result, frame, generate, solve
from overlane.solvers.contract import Run
from overlane.solvers.design.milp import solve_literally
from overlane.solvers.design.network import Network
from tests.benchmarks.scoreboard import public_data

SEEDS = range(10)
FEW_DESTINATIONS = {"users": 100, "destinations": 10}
ORLIB_OPTIMA = {
    "cap41": 1040444.375,
    "cap61": 932615.750,
    "cap81": 838499.288,
    "cap111": 826124.713,
    "cap131": 793439.562,
}


def problem_of(seed, **options):
    return frame.load(generate("design", seed, **options))[1]


def warehouses(path):
    """An OR-Library file: each customer has a free site of its own, linked to every warehouse."""
    numbers = map(float, path.read_text().split())
    depots, customers = ([f"{kind}{i}" for i in range(int(next(numbers)))] for kind in "wc")
    egress, sites, links, users = {}, [], [], []
    for name in depots:
        egress[name] = {"capacity_mbps": next(numbers)}
        sites.append({"name": name, "install_cost": next(numbers)})
    for name in customers:
        demand = next(numbers)
        sites.append({"name": name})
        users.append({"name": name, "demand_mbps": {"sink": demand}, "access": {name: 0}})
        links += [{"from": name, "to": to, "cost": next(numbers) / demand} for to in depots]
    destinations = [{"name": "sink", "egress": egress}]
    return {
        "kind": "design",
        "sites": sites,
        "links": links,
        "users": users,
        "destinations": destinations,
    }


def run_command(problem, *flags):
    """`overlane solve` on a JSON file: its result, its wall time and its peak memory in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "problem.json"), Path(folder, "result.json")
        path.write_text(json.dumps(problem))
        started = time.perf_counter()
        with out.open("w") as stdout:
            command = [sys.executable, "-m", "overlane", "solve", path, "--json", *flags]
            process = subprocess.Popen(command, stdout=stdout)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Result.model_validate_json(out.read_text()), wall_s, peak_mib


def described(result):
    if result.objective is None:
        return f"no answer after {result.seconds:.1f} s"
    return (
        f"{result.objective:.1f}, {result.status}, gap {result.gap:.2%}, in {result.seconds:.2f} s"
    )


def beside_the_literal_model(board, problem, limit_s):
    board.note(f"auto: {described(solve(problem))}")
    board.note(f"milp, given {limit_s} s: {described(solve(problem, 'milp', limit_s))}")


def bench_routing(board):
    """FC-UAR, 20 users × 20 destinations. The paper: 23.6 s at 100 nodes and 718 s at 300."""
    results = [solve(problem_of(seed, sites=300, install_cost=0)) for seed in range(5)]
    board.figure(
        "300 nodes, proved", sum(r.status == "optimal" for r in results), "of 5", at_least=5
    )
    board.figure("300 nodes, slowest solve", max(r.seconds for r in results), "s", at_most=1)
    problem = generate("design", 0, sites=300, install_cost=0)
    board.figure("300 nodes, the whole command", run_command(problem)[1], "s", at_most=5)
    literal, _, peak_mib = run_command(problem, "--method", "milp", "--time-limit", "20")
    board.note(f"300 nodes, milp, given 20 s: {described(literal)}, {peak_mib:,.0f} MiB")
    board.note("100 nodes:")
    beside_the_literal_model(board, problem_of(0, sites=100, install_cost=0), 20)


def bench_sites50(board):
    """FCSD, 50 sites, 20 × 20, 10 instances. The paper: 4,666 s."""
    results = [solve(problem_of(seed, sites=50)) for seed in SEEDS]
    times_s = [r.seconds if r.status == "optimal" else math.inf for r in results]
    board.figure("median time to a proof", median(times_s), "s", at_most=30)
    board.figure("longest", max(times_s), "s")
    beside_the_literal_model(board, problem_of(0, sites=50), 30)


def bench_sites200(board):
    """FCSD, 200 sites, 20 × 20, as a command with a time limit of 57 s."""
    problem = generate("design", 0, sites=200)
    result, wall_s, peak_mib = run_command(problem, "--time-limit", "57")
    board.note(f"auto: {described(result)}")
    board.figure("checked answers", result.answered, at_least=1)
    board.figure("the whole command", wall_s, "s", at_most=60)
    board.figure("peak memory", peak_mib, "MiB", at_most=2048)
    literal, _, peak_mib = run_command(problem, "--method", "milp", "--time-limit", "20")
    board.note(f"milp, given 20 s: {described(literal)}, {peak_mib:,.0f} MiB")


def bench_orlib(board):
    """Beasley's capacitated warehouse problems, against their published optima."""
    rows = []
    for name, optimum in ORLIB_OPTIMA.items():
        if path := public_data(f"orlib/{name}.txt"):
            problem = frame.load(warehouses(path))[1]
            ours, literal = solve(problem), solve(problem, "milp", 10)
            rows.append(
                (
                    name,
                    f"{optimum:.3f}",
                    f"{ours.objective:.3f}",
                    ours.status,
                    ours.seconds,
                    described(literal),
                )
            )
            board.figure(f"{name}, off by", abs(ours.objective - optimum), at_most=0.001)
    if rows:
        board.table(
            ("instance", "published", "auto", "status", "seconds", "milp, given 10 s"), rows
        )
    else:
        board.note("skipped: DATA has no orlib/cap41.txt and so on")


def compare(board, key, paper, limit_s=60, **options):
    """Means over the first 10 feasible seeds. `paper` is the mean cost for each value of `key`."""
    rows = []
    for value, theirs in paper.items():
        every = (solve(problem_of(s, **options, **{key: value}), "auto", limit_s) for s in count())
        results = list(islice((r for r in every if r.status != "infeasible"), len(SEEDS)))
        costs = [r.cost for r in results]
        rows.append(
            (
                value,
                theirs,
                f"{mean(costs):.1f} ± {stdev(costs) / len(costs) ** 0.5:.1f}",
                f"{mean(costs) / theirs - 1:+.1%}",
                round(mean(r.profit for r in results), 1) if "goal" in options else None,
                mean(len(r.installed) for r in results),
                sum(r.status == "optimal" for r in results),
                f"{max(r.gap for r in results):.2%}",
                round(median(r.seconds for r in results), 2),
            )
        )
    board.note(f"{options}, at most {limit_s} s each; ± is the standard error of the mean")
    columns = (
        "paper",
        "our cost",
        "off",
        "profit",
        "sites used",
        "proved",
        "worst gap",
        "median s",
    )
    board.table((key, *columns), rows)


def bench_tables_routing(board):
    """Mean costs beside the paper's tables 1 and 2 (FC-UAR) and 5 (PM-UAR)."""
    for size, mbps, costs in (
        ({}, 0.5, (783.1, 765.6, 746.8, 698.0, 661.6, 643.3)),
        ({}, 1, (1568.9, 1532.7, 1494.6, 1395.6, 1323.5, 1285.9)),
        (FEW_DESTINATIONS, 0.02, (77.3, 74.7, 73.2, 69.0, 65.8, 64.2)),
        (FEW_DESTINATIONS, 0.04, (154.7, 149.4, 146.4, 138.1, 131.5, 128.3)),
    ):
        paper = dict(zip((30, 40, 50, 100, 200, 300), costs, strict=True))
        compare(board, "sites", paper, install_cost=0, demand_mbps=mbps, **size)
    paper = {500: 492.8, 600: 583.8, 700: 686.9, 800: 765.6, 900: 765.6, 1000: 765.6}
    compare(board, "budget", paper, sites=40, install_cost=0, goal="max-profit")


def bench_table6(board):
    """Mean costs beside the paper's table 6 (FCSD)."""
    compare(board, "sites", {30: 997.9, 40: 987.0, 50: 981.9}, 3, demand_mbps=0.5)
    compare(board, "sites", {30: 1803.5, 40: 1636.7, 50: 1621.0}, 3, demand_mbps=1)


def bench_table7(board):
    """Mean costs beside the paper's table 7 (FCSD, 100 users), and the fewest sites possible."""
    compare(
        board, "sites", {30: 320.5, 40: 317.8, 50: 317.4}, 2, demand_mbps=0.02, **FEW_DESTINATIONS
    )
    compare(
        board, "sites", {30: 399.5, 40: 395.7, 50: 394.8}, 2, demand_mbps=0.04, **FEW_DESTINATIONS
    )
    for sites in (30, 40, 50):
        idle = (problem_of(s, sites=sites, demand_mbps=0, **FEW_DESTINATIONS) for s in SEEDS)
        fewest = mean(len(solve(problem).installed) for problem in idle)
        board.figure(
            f"of {sites} sites, needed just to reach every user (the paper installs 24)", fewest
        )


def bench_table10(board):
    """Mean costs beside the paper's table 10 (PMSD). Its G of 0.01 is a price of 10."""
    paper = {5: 644.6, 6: 785.1, 7: 900.4, 8: 954.0, 9: 984.0, 10: 988.0}
    compare(board, "price", paper, 3, sites=40, goal="max-profit")


def bench_solvers(board):
    """The literal model on each of OR-Tools' two MILP solvers, given 15 s."""
    for options in ({"sites": 40, "install_cost": 0}, {"sites": 20}):
        network = Network(problem_of(0, **options))
        for backend in ("scip", "highs"):
            run = Run(15)
            result = solve_literally(network, run, backend).result()
            board.note(
                f"{options}, {backend}: {result.status}, {result.objective} with bound "
                f"{result.bound}, in {time.monotonic() - run.started_at:.1f} s"
            )
