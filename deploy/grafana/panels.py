"""Builds PromQL queries, and the JSON of Grafana's panels and dashboards."""

import json
from typing import Any

Json = dict[str, Any]

NODE = '{node=~"$node"}'
SERVICE = '{service=~"$service"}'
LINK = "{{node}} - {{peer}}"

SOURCE = {"type": "prometheus", "uid": "${datasource}"}
COLUMNS = 24  # the width of Grafana's grid
DASHBOARD_LINKS = {
    "type": "dashboards",
    "title": "Overlane",
    "tags": ["overlane"],
    "keepTime": True,
    "includeVars": False,
    "asDropdown": False,
    "targetBlank": False,
    "icon": "",
    "tooltip": "",
}


def rate(metric: str, by: str = "") -> str:
    return f"sum by ({by}) (rate(overlane_{metric}[$__rate_interval]))"


def quantile(share: float, histogram: str, by: str = "") -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', f'le, {by}'.strip(', '))})"


def blocking(by: str = "") -> str:
    refused = rate("lanes_refused_total", by)
    return f"{refused} / ({refused} + {rate('lanes_opened_total', by)} > 0)"


def _panel(kind: str, title: str, text: str, defaults: Json, queries: dict[str, str]) -> Json:
    targets = [
        {"refId": chr(ord("A") + i), "datasource": SOURCE, "expr": query, "legendFormat": legend}
        for i, (legend, query) in enumerate(queries.items())
    ]
    fields = {"defaults": defaults, "overrides": []}
    about = {"type": kind, "title": title, "description": text, "datasource": SOURCE}
    return about | {"fieldConfig": fields, "targets": targets}


def stat(title: str, text: str, query: str, unit: str = "short", red: float | None = None) -> Json:
    steps: list[Json] = [{"color": "green" if red else "text", "value": None}]
    steps += [{"color": "red", "value": red}] if red else []
    defaults = {"unit": unit, "thresholds": {"mode": "absolute", "steps": steps}}
    options = {
        "colorMode": "value",
        "graphMode": "area",
        "reduceOptions": {"calcs": ["lastNotNull"]},
    }
    panel = _panel("stat", title, text, defaults, {title: query})
    return panel | {"options": options, "gridPos": {"w": 4, "h": 4}}


def graph(title: str, text: str, unit: str, queries: dict[str, str]) -> Json:
    defaults = {"unit": unit, "min": 0, "custom": {"fillOpacity": 8, "showPoints": "never"}}
    legend = {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}
    options = {"legend": legend, "tooltip": {"mode": "multi", "sort": "desc"}}
    panel = _panel("timeseries", title, text, defaults, queries)
    return panel | {"options": options, "gridPos": {"w": 12, "h": 8}}


def dashboard(uid: str, title: str, panels: list[Json]) -> Json:
    x = y = 0
    for number, panel in enumerate(panels, 1):
        panel["id"] = number
        panel["gridPos"] |= {"x": x, "y": y}
        x = (x + panel["gridPos"]["w"]) % COLUMNS
        y += 0 if x else panel["gridPos"]["h"]
    variables: list[Json] = [{"name": "datasource", "type": "datasource", "query": "prometheus"}]
    for label, metric in (("node", "overlane_members"), ("service", "overlane_lanes")):
        if f"${label}" in json.dumps(panels):
            query = {
                "query": f"label_values({metric}, {label})",
                "datasource": SOURCE,
                "refresh": 2,
            }
            choice = {"multi": True, "includeAll": True, "allValue": ".*"}
            everything = {"current": {"text": "All", "value": "$__all"}}
            variables.append({"name": label, "type": "query"} | query | choice | everything)
    return {
        "uid": f"overlane-{uid}",
        "title": f"Overlane: {title}",
        "tags": ["overlane"],
        "schemaVersion": 39,
        "refresh": "10s",
        "time": {"from": "now-30m", "to": "now"},
        "graphTooltip": 1,
        "links": [DASHBOARD_LINKS],
        "templating": {"list": variables},
        "panels": panels,
    }
