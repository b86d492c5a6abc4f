"""Which paths carry each demand, what to lease and which nodes stay awake, at least cost."""

from overlane.solvers.kind import Kind
from overlane.solvers.steering import check, generator, methods, problem, report

KIND = Kind(
    name="steering",
    problem=problem.Steering,
    result=problem.SteeringResult,
    methods={"auto": methods.auto, "milp": methods.milp},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    # It needs no `dimensions`: its formulation has only shares, of limits and of a typical cost.
)
