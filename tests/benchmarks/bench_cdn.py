from statistics import median

from overlane.solvers import generate, solve

SEEDS = range(3)
LIMIT_S = 60
LARGE = {"consumers": 150, "virtual": 50}
# With the paper's figures nearly every site is near and there is one price, which is the easy case.
TIGHT = {"max_rtt_ms": 7, "price_spread": 0.5}


def proof_s(result):
    """An unproved result counts as never."""
    return result.seconds if result.status == "optimal" else float("inf")


def bench_paper(board):
    """The paper's size, beside its literal model on the same solver. Times include the extras."""
    problem = generate("cdn", 0)
    results = [solve(problem, method) for method in ("auto", "multicut", "lshaped", "greedy")]
    results.append(literal := solve(problem, "extensive", LIMIT_S))
    board.table(
        ["method", "status", "cost", "gap", "seconds"],
        [[r.method, r.status, round(r.objective), f"{r.gap:.2%}", r.seconds] for r in results],
    )
    if literal.status != "optimal":
        board.note(f"extensive was stopped early, at {LIMIT_S} s, so the ratio is a lower bound")
    board.figure("auto, to a proof", proof_s(results[0]), "s", at_most=15)
    board.figure("faster by", literal.seconds / proof_s(results[0]), "times", at_least=20)


def bench_scale(board):
    """The slowest proof of three instances each, the extras included."""
    for title, options, limit_s in (
        ("the paper's size", {}, 15),
        ("the same, within 7 ms and at 15 prices", TIGHT, 15),
        ("150 consumers, 50 virtual sites", LARGE, 60),
        ("the same, within 7 ms and at 50 prices", LARGE | TIGHT, 60),
    ):
        times_s = [proof_s(solve(generate("cdn", seed, **options))) for seed in SEEDS]
        board.figure(title, max(times_s), "s", at_most=limit_s)


def bench_small(board):
    """A live plan's size: 70 + 30 sites, 100 consumers, 24 slots, 3 scenarios (median of three)."""
    sizes = {"physical": 70, "virtual": 30, "consumers": 100, "slots": 24, "scenarios": 3}
    times_s = [proof_s(solve(generate("cdn", seed, **sizes, **TIGHT))) for seed in SEEDS]
    board.figure("to a proof", median(times_s), "s", at_most=5)
