"""Network design: which sites to install, where users attach, and how their traffic is routed."""

from overlane.solvers.contract import Kind
from overlane.solvers.design.check import check
from overlane.solvers.design.generator import Options, generate
from overlane.solvers.design.methods import auto, milp
from overlane.solvers.design.problem import Design
from overlane.solvers.design.report import report, summary

KIND = Kind(
    name="design",
    problem=Design,
    methods={"auto": auto, "milp": milp},
    check=check,
    options=Options,
    generate=generate,
    summary=summary,
    report=report,
)
