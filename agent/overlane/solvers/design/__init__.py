"""Network design: which sites to install, where users attach, and how their traffic is routed."""

from overlane.solvers.contract import Kind
from overlane.solvers.design import check, generator, methods, problem, report

KIND = Kind(
    name="design",
    problem=problem.Design,
    methods={"auto": methods.auto, "milp": methods.milp},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
)
