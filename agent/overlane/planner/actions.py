"""What a plan proposes, and what each action leaves in the catalog."""

from hashlib import blake2b
from typing import Any

from overlane.model.base import Model
from overlane.model.catalog import STANDBY, Reward
from overlane.state.catalog import LiveCatalog

Action = dict[str, Any]

# Capacity is added before lanes move, and removed after.
ORDER = ("wake", "resize-lease", "set-reward", "prestart", "move-lane", "standby")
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


def entry_of(action: Action) -> str | None:
    """The key in the catalog that it writes."""
    match action["action"]:
        case "resize-lease":
            return "lease/" + "/".join(action["between"])
        case "set-reward":
            return f"reward/{action['service']}"
        case "standby" | "wake":
            return f"node/{action['node']}"
    return None


def outcome_of(action: Action, catalog: LiveCatalog) -> Model | None:
    """The value that it writes. None deletes the entry."""
    match action["action"]:
        case "resize-lease":
            lease = catalog.leases.get("/".join(action["between"]))
            return lease and lease.model_copy(update={"capacity_mbps": float(action["to_mbps"])})
        case "set-reward":
            return None if action["factor"] == 1 else Reward(factor=action["factor"])
        case "standby":
            return STANDBY
    return None


def idempotency_key(action: Action, catalog: LiveCatalog) -> str:
    """The same for the same change to the same entry, whichever plan or planner proposes it."""
    entry = entry_of(action) or ""
    change = entry, catalog.version(entry), action["action"], action.get("to_mbps")
    return blake2b(repr(change).encode(), digest_size=16).hexdigest()


def removes_capacity(action: Action) -> bool:
    shrinks = action["action"] == "resize-lease" and action["to_mbps"] < action["from_mbps"]
    return bool(shrinks or action["action"] == "standby")


def confirmed(actions: list[Action], earlier: list[Action]) -> list[Action]:
    """Damping for `apply: auto`: all but added capacity must be proposed by two plans in a row.

    So a lane that is about to end by itself is not moved either.
    """

    def identity(action: Action) -> tuple[object, ...]:
        return entry_of(action), action.get("lane"), removes_capacity(action)

    waiting = {identity(action) for action in earlier if action["status"] != "done"}
    resizes = [action for action in actions if action["action"] == "resize-lease"]

    def is_confirmed(action: Action) -> bool:
        match action["action"]:
            case "wake" | "resize-lease" if not removes_capacity(action):
                return True
            case "set-reward" if any(map(is_confirmed, resizes)):
                return True
            case "prestart":
                place = action["node"], action["service"]
                moves = (a for a in actions if (a.get("to"), a.get("service")) == place)
                return any(map(is_confirmed, moves))
        return identity(action) in waiting

    return list(filter(is_confirmed, actions))


def subject_of(action: Action) -> str:
    match action["action"]:
        case "resize-lease":
            ends = " - ".join(action["between"])
            return f"{ends}: {action['from_mbps']:g} to {action['to_mbps']:g} Mb/s"
        case "set-reward":
            return f"{action['service']}: × {action['factor']:g}"
        case "prestart":
            return f"{action['service']} on {action['node']}"
        case "move-lane":
            return f"{action['service']} from {action['from']} to {action['to']}"
    return str(action.get("node", ""))
