import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median

import yaml

from overlane.solvers import Result, generate, runner, solve
from overlane.solvers.design.milp import milp
from overlane.solvers.design.network import Network
from overlane.solvers.kind import SolverRun, relative_gap
from tests.benchmarks.scoreboard import public_data
from tests.solvers.design.facility_cases import ENCODINGS, holmberg_like

SEEDS = range(10)
FORMS = {
    "JSON": json.dumps,
    "YAML, a link on each line": partial(
        yaml.dump, Dumper=yaml.CSafeDumper, default_flow_style=None
    ),
    "YAML, a key on each line": partial(yaml.dump, Dumper=yaml.CSafeDumper),
}
ORLIB_OPTIMA = {
    "cap41": 1040444.375,
    "cap61": 932615.750,
    "cap81": 838499.288,
    "cap111": 826124.713,
    "cap131": 793439.562,
}


def problem_of(seed, **options):
    return runner.load(generate("design", seed, **options))[1]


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


def run_command(problem, *flags, write=json.dumps):
    """`overlane solve` on a file: its result, wall time, CPU time and peak memory in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "problem"), Path(folder, "result.json")
        path.write_text(write(problem))
        started = time.perf_counter()
        with out.open("w") as stdout:
            command = [sys.executable, "-m", "overlane", "solve", path, "--json", *flags]
            process = subprocess.Popen(command, stdout=stdout)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return (
            Result.model_validate_json(out.read_text()),
            wall_s,
            usage.ru_utime + usage.ru_stime,
            peak_mib,
        )


def described(result):
    if result.objective is None:
        return f"no answer after {result.seconds:.1f} s"
    return (
        f"{result.objective:.1f}, {result.status}, gap {result.gap:.2%}, in {result.seconds:.2f} s"
    )


def beside_the_papers_model(board, problem, limit_s):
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
    for form, write in FORMS.items():
        runs = [run_command(problem, write=write) for _ in range(3)]
        results, walls_s, *_ = zip(*runs, strict=True)
        assert all(result.status == "optimal" for result in results)
        board.figure(f"the whole command on {form}, median of 3", median(walls_s), "s", at_most=3)
    baseline, _, _, peak_mib = run_command(problem, "--method", "milp", "--time-limit", "20")
    board.note(f"300 nodes, milp, given 20 s: {described(baseline)}, {peak_mib:,.0f} MiB")
    board.note("100 nodes:")
    beside_the_papers_model(board, problem_of(0, sites=100, install_cost=0), 20)


def bench_sites50(board):
    """FCSD, 50 sites, 20 × 20, 10 instances. The paper: 4,666 s."""
    results = [solve(problem_of(seed, sites=50)) for seed in SEEDS]
    times_s = [r.seconds if r.status == "optimal" else math.inf for r in results]
    board.figure("median time to a proof", median(times_s), "s", at_most=30)
    board.figure("longest", max(times_s), "s")
    beside_the_papers_model(board, problem_of(0, sites=50), 30)


def bench_sites200(board):
    """FCSD, 200 sites, 20 × 20, 5 instances, as a command with a time limit of 29 s."""
    problems = [generate("design", seed, sites=200) for seed in SEEDS[:5]]
    runs = [run_command(problem, "--time-limit", "29") for problem in problems]
    results, walls_s, _, peaks_mib = zip(*runs, strict=True)
    for result in results:
        board.note(f"auto: {described(result)}")
    board.figure("widest gap", 100 * max(result.gap for result in results), "%", at_most=0.5)
    board.figure("the longest command", max(walls_s), "s", at_most=30)
    board.figure("peak memory", max(peaks_mib), "MiB", at_most=2048)
    baseline, _, _, peak_mib = run_command(problems[0], "--method", "milp", "--time-limit", "20")
    board.note(f"milp, given 20 s: {described(baseline)}, {peak_mib:,.0f} MiB")


def bench_holmberg(board):
    """71 single-homed problems with tight sites, in 10 s each. Then written in three other ways."""
    cases = holmberg_like()
    _tight_sites(board, {name: case.design() for name, case in cases.items()})
    some = zip([*cases.items()][::2], cycle(ENCODINGS[1:]))
    _tight_sites(board, {f"{name}, {how}": case.design(how) for (name, case), how in some})


def _tight_sites(board, problems):
    rows, times_s = [], []
    for name, problem in problems.items():
        result = solve(problem, time_limit_s=10)
        times_s.append(result.seconds if result.status == "optimal" else math.inf)
        if result.status != "optimal":  # a long run proves the optimum, or at least a bound on it
            longer = solve(problem, time_limit_s=120)
            excess = 100 * relative_gap(result.objective, longer.bound)
            rows.append((name, f"{result.gap:.3%}", longer.status, longer.seconds, excess))
    if rows:
        board.table(("unproved", "gap", "a long run", "seconds", "% from its bound"), rows)
    share = 100 * (1 - len(rows) / len(problems))
    board.figure(f"of {len(problems)}, proved", share, "%", at_least=90)
    board.figure("median time to a proof", median(times_s), "s")
    worst = max((row[-1] for row in rows), default=0)
    board.figure("the others, furthest from the optimum", worst, "%", at_most=0.1)


def bench_orlib(board):
    """Beasley's capacitated warehouse problems, against their published optima."""
    rows = []
    for name, optimum in ORLIB_OPTIMA.items():
        if path := public_data(f"orlib/{name}.txt"):
            problem = runner.load(warehouses(path))[1]
            ours, baseline = solve(problem), solve(problem, "milp", 10)
            rows.append(
                (
                    name,
                    f"{optimum:.3f}",
                    f"{ours.objective:.3f}",
                    ours.status,
                    ours.seconds,
                    described(baseline),
                )
            )
            board.figure(f"{name}, off by", abs(ours.objective - optimum), at_most=0.001)
    if rows:
        board.table(
            ("instance", "published", "auto", "status", "seconds", "milp, given 10 s"), rows
        )
    else:
        board.note("skipped: DATA has no orlib/cap41.txt and so on")


def bench_solvers(board):
    """The paper's model on each of OR-Tools' two MILP solvers, given 15 s."""
    for options in ({"sites": 40, "install_cost": 0}, {"sites": 20}):
        network = Network(problem_of(0, **options))
        for backend in ("scip", "highs"):
            run = SolverRun(15)
            result = milp(network, run, backend).result()
            board.note(
                f"{options}, {backend}: {result.status}, {result.objective} with bound "
                f"{result.bound}, in {time.monotonic() - run.started_at:.1f} s"
            )
