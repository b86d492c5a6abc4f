"""Metrics of the latest plan."""

import time
from collections.abc import Iterator

from prometheus_client.core import Metric

from overlane.api.metrics.exposition import family
from overlane.planner.plans import Plan


def plan_metrics(plan: Plan | None, period_s: float) -> Iterator[Metric]:
    yield family("plan_period_seconds", "The configured time between plans.", period_s)
    if plan is None:
        return
    yield family("plan_age_seconds", "Since the plan was made.", max(0, time.time() - plan["time"]))
    gaps = {kind: x["gap"] for kind, x in plan["results"].items() if x.get("gap") is not None}
    yield family("plan_gap_ratio", "Between a solver's answer and its bound.", gaps, "kind")
    pending = sum(action["status"] != "done" for action in plan["actions"])
    yield family("plan_pending_actions", "Actions not yet carried out.", pending)
    if plan["today"] and plan["proposed"]:
        saving = (plan["today"]["cost_per_hour"] - plan["proposed"]["cost_per_hour"]) / 3600
        yield family("plan_saving_per_second", "Today's cost less the proposed one.", saving)
