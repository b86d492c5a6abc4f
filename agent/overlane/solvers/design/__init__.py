"""Network design: which sites to install, where users attach, and how their traffic is routed.

Equations are numbered as in Capone, Elias and Martignon, Computer Networks 53 (2009), 180–190.
"""

from functools import partial

from overlane.solvers.design import auto, check, generator, milp, problem, report
from overlane.solvers.design.dimensions import DIMENSIONS
from overlane.solvers.design.result import solve_with
from overlane.solvers.kind import Kind

KIND = Kind(
    name="design",
    problem=problem.Design,
    result=problem.DesignResult,
    methods={"auto": partial(solve_with, auto.auto), "milp": partial(solve_with, milp.milp)},
    check=check.check,
    options=generator.Options,
    generate=generator.generate,
    summary=report.summary,
    report=report.report,
    dimensions=DIMENSIONS,
)
