"""A plan as one HTML page: the memo, and then each kind's own report."""

from dataclasses import replace
from typing import Any, get_type_hints

from overlane.cli import memo
from overlane.solvers import frame
from overlane.solvers.contract import Block, Run, Table
from overlane.solvers.page import render_page

SWEEPS_S = 2.0  # for each kind


def plan_page(plan: memo.Plan, problems: dict[str, Any]) -> str:
    blocks: list[Block] = [
        *memo.preamble(plan),
        Table("Cost and blocking", memo.OUTLOOK_COLUMNS, memo.outlook(plan)),
        Table("Actions", ("action", "what", "status", "why", "gain"), memo.action_rows(plan)),
        *plan["notes"],
        *memo.verdicts(plan),
    ]
    for name, found in plan["results"].items():
        if name in problems and found["status"] in ("optimal", "feasible"):
            kind, problem = frame.load(problems[name])
            result = get_type_hints(kind.methods["auto"])["return"].model_validate(found)
            if not kind.check(problem, result):  # a newer plan's problems may have come
                blocks += [
                    f"{name}: {x}" if isinstance(x, str) else replace(x, title=f"{name}: {x.title}")
                    for x in kind.report(problem, result, Run(SWEEPS_S))
                ]
    return render_page(f"Plan {plan['id']}", blocks)
