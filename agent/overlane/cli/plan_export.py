"""The files of `overlane plan export`."""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

REPLAY = "replay.yaml"
LATENCY = "rtt.json"  # not a table, in which a node's name could pass for a number or a comment
MAX_NAME_LENGTH = 80  # of a trace's file, well within any file system's limit


def as_yaml(content: object) -> str:
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)


def replay_files(history: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and text of each file, from the answer of `/v1/plan/replay`."""
    demand = []
    for number, each in enumerate(history["demand"], 1):
        words = re.sub(r"[^A-Za-z0-9]+", "-", f"{number} {each['service']} {each['ingress']}")
        file = f"traces/{words[:MAX_NAME_LENGTH].rstrip('-')}.csv"  # the number keeps it unique
        yield file, _trace(each["start_s"], each["step_s"], each["arrivals"])
        keys = {key: each[key] for key in ("service", "ingress", "holding_s")}
        demand.append(keys | {"file": file})
    yield LATENCY, json.dumps(history["latency"], indent=1) + "\n"
    overlay = {key: history[key] for key in ("nodes", "services", "leases", "plan")}
    latency = {"file": LATENCY, "unit": "ms"}
    yield REPLAY, as_yaml({"latency": latency, **overlay, "demand": demand, "warm_up_h": 0})


def _trace(start_s: float, step_s: float, arrivals: list[float]) -> str:
    counts = arrivals if len(arrivals) > 1 else [*arrivals, 0]  # one row has no length
    rows = (f"{start_s + n * step_s:.16g},{count:.12g}\n" for n, count in enumerate(counts))
    return "time_s,arrivals\n" + "".join(rows)
