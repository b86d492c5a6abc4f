"""How leased capacities should follow demand and prices, under shadow-price admission."""

from overlane.solvers.adaptation import auto, check, generator, mdp, problem, report
from overlane.solvers.kind import Kind
from overlane.solvers.teletraffic.dimensions import DIMENSIONS

KIND = Kind(
    name="adaptation",
    problem=problem.Adaptation,
    result=problem.AdaptationResult,
    methods={"auto": auto.auto, "mdpd": mdp.mdpd, "mdp": mdp.mdp},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
