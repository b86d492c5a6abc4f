"""Content delivery: which physical sites to install, given rentable ones and uncertain demand.

A plan, in this package, is the first-stage decision: whether each physical site is installed.
Equations and algorithms are numbered as in Mangili, Elias, Martignon and Capone, "Optimal
Planning of Virtual Content Delivery Networks under Uncertain Traffic Demands" (2016).
"""

from functools import partial

from overlane.solvers.cdn import auto, check, extensive, generator, greedy, lshaped, problem, report
from overlane.solvers.cdn.dimensions import DIMENSIONS
from overlane.solvers.cdn.result import solve_with
from overlane.solvers.kind import Kind

KIND = Kind(
    name="cdn",
    problem=problem.Cdn,
    result=problem.CdnResult,
    methods={
        "auto": partial(solve_with, auto.auto),
        "extensive": partial(solve_with, extensive.extensive),
        "lshaped": partial(solve_with, lshaped.single_cut),
        "multicut": partial(solve_with, lshaped.multicut),
        "greedy": partial(solve_with, greedy.greedy),
    },
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
