"""Writes the dashboards, whose panels are in the modules beside this one."""

import json
import sys
from pathlib import Path

import economics
import network
import overview
import services
from panels import dashboard

DASHBOARDS = {
    "overview": ("overview", overview.PANELS),
    "network": ("network", network.PANELS),
    "services": ("services and SLAs", services.PANELS),
    "economics": ("economics and plan", economics.PANELS),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards"
    for uid, (title, panels) in DASHBOARDS.items():
        text = json.dumps(dashboard(uid, title, panels), indent=2)
        (folder / f"{uid}.json").write_text(text + "\n")
