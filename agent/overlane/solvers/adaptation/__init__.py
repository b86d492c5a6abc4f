"""How leased capacities should follow demand and prices, under shadow-price admission."""

from functools import partial

from overlane.solvers.adaptation import auto, check, generator, mdp, problem, report
from overlane.solvers.adaptation.result import solve_with
from overlane.solvers.kind import Kind
from overlane.solvers.teletraffic.dimensions import DIMENSIONS

KIND = Kind(
    name="adaptation",
    problem=problem.Adaptation,
    result=problem.AdaptationResult,
    methods={
        "auto": partial(solve_with, auto.auto),
        "mdpd": partial(solve_with, mdp.mdpd),
        "mdp": partial(solve_with, mdp.mdp),
    },
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
