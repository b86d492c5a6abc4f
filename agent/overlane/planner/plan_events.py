"""What the planner writes to the event log, which a plan each second must not flood."""

import logging
import time

from overlane.planner.actions import Action, subject_of
from overlane.planner.plans import Plan
from overlane.runtime.events import EventLog
from overlane.runtime.expiring import ExpiringDict

QUIET_S = 60.0  # at least, before an unattended planner says the same again
MAX_REMEMBERED = 1000


class PlanEvents:
    """Reports every change and all that a user asked for, and the rest once in `QUIET_S`."""

    def __init__(self, events: EventLog) -> None:
        self._events = events
        self._quiet_until = ExpiringDict[str, float](QUIET_S, MAX_REMEMBERED)

    def made(self, plan: Plan) -> None:
        asked = plan["trigger"] == "request"
        for kind, result in plan["results"].items():
            message = f"{kind}: {result.get('reason')}"
            if result["status"] == "unknown" and (asked or self._is_news(message)):
                self._events.emit("plan", message, logging.WARNING)
        if asked or self._is_news("ready"):
            count = len(plan["actions"])
            message = f"plan {plan['id']} is ready, with {count} action{'' if count == 1 else 's'}"
            self._events.emit("plan", message, plan=plan["id"])

    def surprised(self, ingress: str, service: str) -> None:
        message = f"replanning, as {ingress} refuses more lanes of {service} than was foreseen"
        if self._is_news(message):
            self._events.emit("plan", message, ingress=ingress, service=service)

    def not_applied(self, id: str, why: str) -> None:
        if self._is_news(why.replace(id, "")):
            self._events.emit("plan", f"plan {id} was not applied: {why}", logging.WARNING)

    def attempted(self, action: Action, *, unattended: bool) -> None:
        name, status = action["action"], action["status"]
        title, fields = f"{name} {subject_of(action)}", {"action": name, "status": status}
        if status == "done":
            self._events.emit("plan", f"{title}: {action['reason']}", logging.INFO, **fields)
        elif status == "failed" and (not unattended or self._is_news(name + action["error"])):
            message = f"{title} failed: {action['error']}"
            self._events.emit("plan", message, logging.WARNING, **fields)

    def _is_news(self, key: str) -> bool:
        self._quiet_until.expire(now := time.monotonic())
        if now < self._quiet_until.get(key, now):
            return False
        self._quiet_until[key] = now + QUIET_S
        return True
