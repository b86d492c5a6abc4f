"""Runs the placement paper's experiments, and draws their means."""

from dataclasses import dataclass, field

from overlane.solvers import solve
from tests.benchmarks.papers.placement_cases import changed, instance

TIME_LIMIT_S = 10  # for each solve; the page counts the answers of the ILP that it cuts short


@dataclass(frozen=True)
class Variant:
    """A method with the keys that it sets in each problem. One curve of a figure."""

    method: str
    keys: dict = field(default_factory=dict)

    def solve(self, problem):
        """Only section 7.6 routes."""
        return solve(changed(problem, **{"routing": False} | self.keys), self.method, TIME_LIMIT_S)


def over_problems(variants, sizes, seeds, **options):
    """{label: {x: a result for each seed}}. `sizes` gives the generator's options for each x."""
    curves = {label: {x: [] for x in sizes} for label in variants}
    for x, size in sizes.items():
        for seed in range(seeds):
            problem = instance(seed, **size, **options)
            for label, variant in variants.items():
                curves[label][x].append(variant.solve(problem))
    return curves


def by_load(loads):
    return {requests: {"requests": requests} for requests in loads}


def over_key(method, key, values, loads, seeds, **options):
    """As `over_problems`, with a curve for each load and the values of a key as x."""
    variants = {value: Variant(method, {key: value}) for value in values}
    runs = over_problems(variants, by_load(loads), seeds, **options)
    return {f"{n} requests": {value: runs[value][n] for value in values} for n in loads}


def count_proofs(page, curves):
    results = [result for curve in curves for each in curve.values() for result in each]
    proved = sum(result.status == "optimal" for result in results)
    page.text(f"The ILP proved {proved} of these {len(results)} optima within {TIME_LIMIT_S} s.")
