"""The panels of services: their SLAs, lanes, instances and rooms."""

from panels import SERVICE, blocking, graph, rate

PANELS = [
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
            "{{service}} on two paths": f"sum by (service) (overlane_lanes_dual{SERVICE})",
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
    graph(
        "Loss and recovery",
        "The worst lane's loss one way, and what is still missing after recovery.",
        "percentunit",
        {
            "{{service}}": f"max by (service) (overlane_lane_loss_max_ratio{SERVICE})",
            "{{service}} after recovery": "max by (service) "
            f"(overlane_lane_residual_loss_max_ratio{SERVICE})",
        },
    ),
    graph(
        "Traffic",
        "Of all lanes, in both directions.",
        "bps",
        {"{{service}}": f"8 * sum by (service) (overlane_lane_traffic_bytes_per_second{SERVICE})"},
    ),
    graph(
        "Rooms",
        "By service and host.",
        "short",
        {"{{service}} on {{node}}": f"overlane_rooms{SERVICE} > 0"},
    ),
    graph(
        "Rollouts",
        "Changes that wait for a canary's outcome, and those that failed on it.",
        "short",
        {
            "pending": "max(overlane_rollouts_pending)",
            "{{service}} failed": f"max by (service) (overlane_rollout_failed{SERVICE}) > 0",
        },
    ),
]
