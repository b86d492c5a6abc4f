"""Writes the dashboards. Change them here, and run `python deploy/grafana/make_dashboards.py`."""

import json
import sys
from pathlib import Path

from panels import blocking, dashboard, graph, quantile, rate, stat

NODE = '{node=~"$node"}'
SERVICE = '{service=~"$service"}'
LINK = "{{node}} - {{peer}}"

OVERVIEW = [
    stat("Members alive", "The most that any agent sees.", 'max(overlane_members{status="alive"})'),
    stat(
        "Members dead",
        "The most that any agent sees.",
        'max(overlane_members{status="dead"})',
        red=1,
    ),
    stat("Lanes", "Open now.", "sum(overlane_lanes)"),
    stat(
        "Over their SLA", "By their paths, or as measured.", "sum(overlane_lanes_violating)", red=1
    ),
    stat("Blocking", "The share of lanes refused.", blocking(), "percentunit", red=0.05),
    stat("Instances", "Ready now.", 'sum(overlane_instances{status="ready"})'),
    graph("Lanes", "By service.", "short", {"{{service}}": "sum by (service) (overlane_lanes)"}),
    graph(
        "Time to open a lane",
        "An instance's start is included.",
        "s",
        {
            "median": quantile(0.5, "lane_open_seconds"),
            "99th percentile": quantile(0.99, "lane_open_seconds"),
        },
    ),
    graph(
        "Reserved",
        "Each node's fullest resource.",
        "percentunit",
        {
            "{{node}}": "max by (node) "
            "(overlane_resource_reserved / (overlane_resource_capacity > 0))"
        },
    ),
    graph(
        "Measured use",
        "Of the machine or container.",
        "percentunit",
        {"{{node}} {{resource}}": "overlane_resource_measured_ratio"},
    ),
    graph(
        "Event-loop lag",
        "99th percentile. Lanes through a node are delayed as much.",
        "s",
        {"{{node}}": quantile(0.99, "event_loop_lag_seconds", "node")},
    ),
    graph(
        "Time within the SLA",
        "The share of all lanes' time.",
        "percentunit",
        {"all": f"{rate('lane_within_sla_seconds_total')} / ({rate('lane_seconds_total')} > 0)"},
    ),
    graph(
        "Streams' buffers",
        "Of each agent's budget. Near 100%, transfers over long paths slow down.",
        "percentunit",
        {"{{node}}": "overlane_buffer_used_bytes / overlane_buffer_budget_bytes"},
    ),
    graph(
        "Agents' memory",
        "Resident.",
        "bytes",
        {"{{node}}": "overlane_process_resident_memory_bytes"},
    ),
]

NETWORK = [
    graph(
        "Round trips",
        "The 20 slowest direct links.",
        "s",
        {LINK: f"topk(20, overlane_link_rtt_seconds{NODE})"},
    ),
    graph(
        "Loss",
        "The 20 worst direct links, one way.",
        "percentunit",
        {LINK: f"topk(20, overlane_link_loss_ratio{NODE})"},
    ),
    graph(
        "Links down",
        "To members that are present.",
        "short",
        {"{{node}}": f"sum by (node) (1 - overlane_link_up{NODE})"},
    ),
    graph(
        "Relayed traffic",
        "Passed on for other nodes.",
        "bps",
        {"{{node}} {{protocol}}": "8 * " + rate(f"relayed_bytes_total{NODE}", "node, protocol")},
    ),
    graph(
        "Reroutes",
        "Changes of path or host, by reason.",
        "ops",
        {"{{change}}: {{reason}}": rate(f"lane_reroutes_total{NODE}", "change, reason")},
    ),
    graph(
        "Members alive",
        "Lines that part are a partition.",
        "short",
        {"{{node}}": 'overlane_members{status="alive", node=~"$node"}'},
    ),
    graph(
        "Gossip sent",
        "UDP payload.",
        "Bps",
        {"{{node}}": rate('gossip_bytes_total{direction="sent", node=~"$node"}', "node")},
    ),
    graph(
        "Rejected messages",
        "By reason.",
        "ops",
        {"{{reason}}": rate(f"rejected_total{NODE}", "reason")},
    ),
]

SERVICES = [
    graph(
        "Time within the SLA",
        "The share of all lanes' time, as their clients get it.",
        "percentunit",
        {
            "{{service}}": rate(f"lane_within_sla_seconds_total{SERVICE}", "service")
            + f" / ({rate(f'lane_seconds_total{SERVICE}', 'service')} > 0)"
        },
    ),
    graph(
        "Measured round trips",
        "The 99th percentile of the worst lane.",
        "s",
        {"{{service}}": f"max by (service) (overlane_lane_p99_max_seconds{SERVICE})"},
    ),
    graph(
        "Slowest lane against the SLA",
        "Above 100% the SLA is broken.",
        "percentunit",
        {
            "{{service}}": f"max by (service) (overlane_lane_rtt_max_seconds{SERVICE}"
            " / overlane_service_max_rtt_seconds)"
        },
    ),
    graph(
        "Lanes",
        "All, and those that need attention.",
        "short",
        {
            "{{service}}": f"sum by (service) (overlane_lanes{SERVICE})",
            "{{service}} relayed": f"sum by (service) (overlane_lanes_relayed{SERVICE})",
            "{{service}} violating": f"sum by (service) (overlane_lanes_violating{SERVICE})",
        },
    ),
    graph(
        "Lanes opened",
        "A second.",
        "ops",
        {"{{service}}": rate(f"lanes_opened_total{SERVICE}", "service")},
    ),
    graph(
        "Lanes refused",
        "By what was missing.",
        "ops",
        {
            "{{reason}}": rate(f"lanes_refused_total{SERVICE}", "reason"),
            "displaced": rate(f"lanes_displaced_total{SERVICE}"),
        },
    ),
    graph(
        "Blocking",
        "The share of lanes refused, and its limit.",
        "percentunit",
        {
            "{{service}}": f"{blocking('service')} and on (service) overlane_lanes{SERVICE}",
            "{{service}} limit": f"max by (service) (overlane_service_max_blocking_ratio{SERVICE})",
        },
    ),
    graph(
        "Instances",
        "By status.",
        "short",
        {"{{service}} {{status}}": f"sum by (service, status) (overlane_instances{SERVICE})"},
    ),
]

ECONOMICS = [
    stat("Lease cost", "An hour.", "3600 * sum(overlane_lease_cost_per_second)"),
    stat("Lease revenue", "An hour.", f"3600 * {rate('lease_revenue_total')}"),
    stat("Plan's age", "Since it was made.", "min(overlane_plan_age_seconds)", "s"),
    stat(
        "Plan's saving",
        "Today's cost less the proposed one, an hour.",
        "3600 * max(overlane_plan_saving_per_second)",
    ),
    stat(
        "Plan's gap",
        "The widest, between an answer and its bound.",
        "max(overlane_plan_gap_ratio)",
        "percentunit",
    ),
    stat("Actions waiting", "Proposed and not applied.", "max(overlane_plan_pending_actions)"),
    graph(
        "Leases",
        "Capacity, use and demand.",
        "bps",
        {
            f"{LINK} {word}": f"8 * overlane_lease_{word}_bytes_per_second"
            for word in ("capacity", "used", "offered")
        },
    ),
    graph(
        "Shadow prices",
        "Of one more Mb/s for the life of a lane.",
        "short",
        {LINK: "overlane_lease_shadow_price"},
    ),
    graph(
        "Blocking on leases",
        "For room or for price.",
        "percentunit",
        {LINK: "overlane_lease_blocking_ratio"},
    ),
    graph(
        "Profit of leases",
        "Revenue less cost, an hour.",
        "short",
        {
            LINK: "3600 * (rate(overlane_lease_revenue_total[$__rate_interval])"
            " - overlane_lease_cost_per_second)"
        },
    ),
]
del ECONOMICS[-1]["fieldConfig"]["defaults"]["min"]  # a lease may lose money

DASHBOARDS = {
    "overview": ("overview", OVERVIEW),
    "network": ("network", NETWORK),
    "services": ("services and SLAs", SERVICES),
    "economics": ("economics and plan", ECONOMICS),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards"
    for uid, (title, panels) in DASHBOARDS.items():
        text = json.dumps(dashboard(uid, title, panels), indent=2)
        (folder / f"{uid}.json").write_text(text + "\n")
