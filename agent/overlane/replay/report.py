"""A replay's result as a summary for a terminal, and as a page with plots."""

from collections.abc import Iterable, Iterator

from overlane.planner.decision.stream import blocking_limit
from overlane.replay.plots import Timeline
from overlane.replay.result import ReplayResult
from overlane.replay.scenario import Scenario
from overlane.solvers.html_report import format_number, render_page
from overlane.solvers.kind import Block, Table


def summary(scenario: Scenario, result: ReplayResult) -> list[str | Table]:
    hour_s, hindsight = scenario.config.hour_s, result.hindsight
    arrivals = sum(totals.arrivals for totals in result.services.values())
    warm_up = f", after a warm-up of {scenario.warm_up_s / hour_s:,.4g}" * bool(scenario.warm_up_s)
    rows = [
        [name, _money(plan.cost), _ratio(plan.cost, hindsight.cost), f"{plan.blocking:.2%}"]
        for name, plan in (("replayed", result), ("fixed", result.fixed), ("hindsight", hindsight))
    ]
    return [
        f"{arrivals:,} lanes arrived in "
        f"{(scenario.duration_s - scenario.warm_up_s) / hour_s:,.4g} hours{warm_up}.",
        Table("Plans", ["plan", "cost", "over hindsight", "blocking"], rows),
        _saving(result),
        *_short_of_capacity(scenario, result),
        *([f"Its lanes would have earned {_money(result.revenue)}."] if result.revenue else []),
        *_limits(result),
    ]


def _short_of_capacity(scenario: Scenario, result: ReplayResult) -> list[str]:
    limits = [blocking_limit(each, scenario.config) or 1 for each in scenario.services.values()]
    short = result.hindsight.blocking > max(limits, default=1)
    return ["Even hindsight misses a limit: the overlay cannot serve all this demand."] * short


def report_page(
    name: str, scenario: Scenario, result: ReplayResult, warnings: Iterable[str] = ()
) -> str:
    facts = {
        "Cost": _money(result.cost),
        "Fixed plan": _money(result.fixed.cost),
        "Hindsight": _money(result.hindsight.cost),
        "Blocking": f"{result.blocking:.2%}",
        "Seed": str(scenario.seed),
    }
    services = [
        [name, each.arrivals, each.refused, f"{each.blocking:.2%}", _share(each.max_blocking)]
        for name, each in result.services.items()
    ]
    timeline = Timeline(scenario, result)
    blocks: list[Block] = [
        *(f"Warning: {warning}" for warning in warnings),
        *summary(scenario, result),
        "The fixed plan is the cheapest that never changes and meets the limits. Hindsight knows "
        "each period's true demand, and meets the limits in each. Their blocking is by Erlang's "
        "formula. No total includes the warm-up.",
        *timeline.plots(),
        Table("Services", ["service", "arrivals", "refused", "blocking", "limit"], services),
        *timeline.tables(),
    ]
    return render_page(f"{name}: replay", blocks, facts)


def _saving(result: ReplayResult) -> str:
    saving, fixed = result.fixed.cost - result.cost, result.fixed.cost
    if abs(saving) <= 1e-6 * fixed:
        return "Planning would have cost the same as the fixed plan."
    amount = _money(abs(saving)) + (f" ({abs(saving) / fixed:.1%})" if fixed else "")
    if saving < 0:
        return f"Planning would have cost {amount} more than the fixed plan."
    return f"Planning would have saved {amount} on the fixed plan."


def _limits(result: ReplayResult) -> Iterator[str]:
    limited = {n: s for n, s in result.services.items() if s.max_blocking is not None}
    over = {n: s for n, s in limited.items() if s.blocking > (s.max_blocking or 0)}
    for name, totals in over.items():
        yield (
            f"{name} is over its limit: {totals.blocking:.2%} of its lanes were refused, "
            f"and {_share(totals.max_blocking)} may be."
        )
    if limited and not over:
        yield "Every service is within its blocking limit."


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if 1 <= amount < 1e5 else format_number(amount)


def _ratio(cost: float, least: float) -> str | None:
    return f"{cost / least - 1:+.1%}" if least else None


def _share(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.3g}%"
