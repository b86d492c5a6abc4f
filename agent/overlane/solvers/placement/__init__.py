"""Service placement and server selection: which server hosts each request, and by which path."""

from overlane.solvers.kind import Kind
from overlane.solvers.placement import auto, check, generator, heuristics, ilp, problem, report
from overlane.solvers.placement.dimensions import DIMENSIONS

KIND = Kind(
    name="placement",
    problem=problem.Placement,
    result=problem.PlacementResult,
    methods={"auto": auto.auto, "ilp": ilp.ilp, "gsp": heuristics.gsp, "osp": heuristics.osp},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
