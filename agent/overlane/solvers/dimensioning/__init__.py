"""How many circuits to lease on each link, for least cost or most profit."""

from overlane.solvers.dimensioning import auto, check, generator, problem, report
from overlane.solvers.kind import Kind
from overlane.solvers.teletraffic.dimensions import DIMENSIONS

KIND = Kind(
    name="dimensioning",
    problem=problem.Dimensioning,
    result=problem.DimensioningResult,
    methods={"auto": auto.auto},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
