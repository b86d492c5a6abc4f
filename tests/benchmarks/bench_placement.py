import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, median

from overlane.solvers import solve
from tests.benchmarks.papers.placement_cases import PLANETLAB, changed, instance, served
from tests.benchmarks.scoreboard import public_data

LARGE = {"requests": 2500, "services": 20}


def name_the_network(board):
    board.note(f"latencies: {'PlanetLab' if public_data(PLANETLAB) else 'synthetic stand-in'}")


def mean_served(results):
    return round(fmean(map(served, results)), 1)


def proved(results):
    return f"{sum(result.status == 'optimal' for result in results)}/{len(results)}"


def bench_quality(board):
    """15 servers and 100 requests, 10 seeds, against the bound that `ilp` proves."""
    name_the_network(board)
    runs = {
        label: [
            solve(changed(instance(seed, PLANETLAB), nearest=n), method, limit_s)
            for seed in range(10)
        ]
        for label, method, n, limit_s in (
            ("ilp", "ilp", 10, 60),
            ("auto", "auto", 10, 5),
            ("GSP", "gsp", 10, 5),
            ("OSP[10]", "osp", 10, 5),
            ("OSP[4]", "osp", 4, 5),
        )
    }
    rows, worst = [], {}
    for label, results in runs.items():
        pairs = zip(results, runs["ilp"], strict=True)
        losses = [round(100 * (1 - result.objective / best.bound), 9) for result, best in pairs]
        worst[label], times_s = max(losses), [result.seconds for result in results]
        figures = (fmean(losses), max(losses), median(times_s), max(times_s))
        rows.append([label, mean_served(results), proved(results), *(f"{x:.2f}" for x in figures)])
    columns = ["method", "served", "proved", "mean loss %", "worst loss %", "median s", "worst s"]
    board.table(columns, rows)
    board.figure("auto's worst loss in 5 s", worst["auto"], "%", at_most=1)


def bench_large(board):
    """500 servers and 2,500 requests, 3 seeds. Times leave out reading the problem."""
    name_the_network(board)
    problems = [instance(seed, PLANETLAB, servers=500, **LARGE) for seed in range(3)]
    runs = {m: [solve(problem, m, 20) for problem in problems] for m in ("osp", "gsp", "auto")}
    rows = []
    for method, results in runs.items():
        pairs = zip(results, runs["auto"], strict=True)
        gap = max(100 * (1 - result.objective / best.bound) for result, best in pairs)
        seconds = median(result.seconds for result in results)
        rows.append([method, mean_served(results), f"{gap:.2f}", f"{seconds:.2f}"])
    board.table(["method", "served", "worst gap to auto's bound %", "median s"], rows)
    board.figure("auto's worst gap", max(100 * r.gap for r in runs["auto"]), "%", at_most=3)


def _time_osp(servers, seeds):
    problems = (
        instance(s, PLANETLAB, servers=servers, requests=5 * servers, services=20) for s in seeds
    )
    times_s = []
    for problem in problems:
        started_s = time.process_time()
        times_s.append((solve(problem, "osp").seconds, time.process_time() - started_s))
    # Not getrusage, whose peak begins at that of the parent.
    peak_kib = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return *map(median, zip(*times_s, strict=True)), peak_kib / 1024


def bench_osp(board):
    """`osp` with routing on, from the parsed problem to the checked result, in a fresh process."""
    name_the_network(board)
    for servers, seeds, target_s in ((500, range(5), 0.3), (5000, range(1), 5)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, cpu_s, peak_mib = pool.submit(_time_osp, servers, seeds).result()
        size = f"{servers:,} servers and {5 * servers:,} requests"
        board.figure(size, seconds, f"s, {cpu_s:.2f} s of CPU", at_most=target_s)
    board.figure("peak memory of the larger", peak_mib, "MiB", at_most=1024)
