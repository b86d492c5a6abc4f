"""What a plan proposes, and what each action leaves in the catalog."""

from collections.abc import Iterable
from hashlib import blake2b
from itertools import groupby, pairwise
from typing import Any

from overlane.model.base import Model
from overlane.model.catalog import STANDBY, Lease, Reward, lease_name
from overlane.policy.selection import TOLERANCE
from overlane.state.catalog import LiveCatalog

Action = dict[str, Any]

# Make before break: capacity is added before lanes are sent to it, and removed after they leave.
_STEPS = ("wake", "grow", "set-reward", "prestart", "steer", "move-lane", "standby", "shrink")
FROM_STUDIES = ("set-reward", "prestart", "move-lane")
COSTS_MONEY = ("wake", "resize-lease", "standby")


def action(name: str, reason: str, gain: str, gain_per_hour: float = 0, **fields: object) -> Action:
    worth = {"gain": gain, "gain_per_hour": round(gain_per_hour, 6) + 0.0}
    return {"action": name, **fields, "reason": reason, **worth, "status": "proposed"}


def entries(catalog: LiveCatalog) -> dict[str, Model]:
    tables: dict[str, dict[str, Any]] = {
        "service": catalog.services,
        "lease": catalog.leases,
        "node": catalog.nodes,
        "reward": catalog.rewards,
    }
    return {f"{kind}/{name}": x for kind, table in tables.items() for name, x in table.items()}


def key_written_by(action: Action) -> str | None:
    """In the catalog."""
    match action["action"]:
        case "resize-lease":
            return "lease/" + lease_name(action["between"])
        case "set-reward":
            return f"reward/{action['service']}"
        case "standby" | "wake":
            return f"node/{action['node']}"
    return None


def outcome_of(action: Action, catalog: LiveCatalog) -> Model | None:
    """The value that it writes. None deletes the entry."""
    match action["action"]:
        case "resize-lease":
            lease = catalog.leases.get(lease_name(action["between"]))
            return lease and lease.model_copy(update={"capacity_mbps": float(action["to_mbps"])})
        case "set-reward":
            return None if action["factor"] == 1 else Reward(factor=action["factor"])
        case "standby":
            return STANDBY
    return None


def idempotency_key(action: Action, catalog: LiveCatalog) -> str:
    """The same for the same change to the same entry, whichever plan or planner proposes it."""
    entry = key_written_by(action) or ""
    change = entry, catalog.version(entry), action["action"], action.get("to_mbps")
    return blake2b(repr(change).encode(), digest_size=16).hexdigest()


def removes_capacity(action: Action) -> bool:
    shrinks = action["action"] == "resize-lease" and action["to_mbps"] < action["from_mbps"]
    return bool(shrinks or action["action"] == "standby")


def adds_capacity(action: Action) -> bool:
    return action["action"] in ("wake", "resize-lease") and not removes_capacity(action)


def in_order(actions: Iterable[Action]) -> list[Action]:
    return sorted(actions, key=_step_of)


def in_steps(actions: Iterable[Action]) -> list[list[Action]]:
    """Those of one step may run together, once the steps before it have ended."""
    return [list(step) for _, step in groupby(in_order(actions), key=_step_of)]


def _step_of(action: Action) -> int:
    if action["action"] == "resize-lease":
        return _STEPS.index("shrink" if removes_capacity(action) else "grow")
    return _STEPS.index(action["action"])


def depends_on(action: Action, earlier: Action) -> bool:
    """Whether it must be left undone if that action of an earlier step has failed."""
    if removes_capacity(action):
        return adds_capacity(earlier) or earlier["action"] == "steer"
    if action["action"] != "steer" or not adds_capacity(earlier):
        return False
    if earlier["action"] == "wake":
        return any(earlier["node"] in path for path in action["paths"])
    hops = (set(hop) for path in action["paths"] for hop in pairwise(path))
    return set(earlier["between"]) in hops


def shrink_target(action: Action, lease: Lease, used_mbps: float) -> float:
    """Its `to_mbps`, raised to cover what is in use. At `from_mbps` nothing is left to give up."""
    if used_mbps <= action["to_mbps"] + TOLERANCE:
        return float(action["to_mbps"])
    return float(min(lease.covering(used_mbps), action["from_mbps"]))


def confirmed(actions: list[Action], earlier: list[Action]) -> list[Action]:
    """Damping for `apply: auto`: what a study proposes, the one before must have proposed too.

    So a lane that is about to end by itself is not moved. The other actions come from a
    decision that has its own hysteresis.
    """

    def identity(action: Action) -> tuple[object, ...]:
        return action["action"], action.get("service"), action.get("lane")

    waiting = {identity(action) for action in earlier if action["status"] != "done"}

    def is_confirmed(action: Action) -> bool:
        if action["action"] == "prestart":
            place = action["node"], action["service"]
            moves = (a for a in actions if (a.get("to"), a.get("service")) == place)
            return any(map(is_confirmed, moves))
        return action["action"] not in FROM_STUDIES or identity(action) in waiting

    return list(filter(is_confirmed, actions))


def describe_paths(paths: Iterable[Iterable[str]]) -> str:
    return ", then ".join(" > ".join(path) for path in paths) or "no preference"


def subject_of(action: Action) -> str:
    match action["action"]:
        case "resize-lease":
            ends = " - ".join(action["between"])
            return f"{ends}: {action['from_mbps']:g} to {action['to_mbps']:g} Mb/s"
        case "set-reward":
            return f"{action['service']}: × {action['factor']:g}"
        case "prestart":
            return f"{action['service']} on {action['node']}"
        case "steer":
            return f"{action['service']} at {action['ingress']}: {describe_paths(action['paths'])}"
        case "move-lane":
            return f"{action['service']} from {action['from']} to {action['to']}"
    return str(action.get("node", ""))
