"""The panels of leases and of the plan."""

from panels import LINK, graph, rate, stat

PANELS = [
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
        "Lanes that follow the plan",
        "The share that is on a preferred path. It is 0 for a service that no plan has steered.",
        "percentunit",
        {
            "{{service}}": "sum by (service) (overlane_lanes_steered)"
            " / (sum by (service) (overlane_lanes) > 0)"
        },
    ),
    graph(
        "Lanes that wait for capacity",
        "For a node to wake or for a new plan: now, and on average.",
        "short",
        {"now": "sum(overlane_lanes_waiting)", "on average": rate("lane_wait_seconds_sum")},
    ),
    graph(
        "Servers",
        "In service, and put on standby by a plan. One whose machine is stopped is in neither.",
        "short",
        {
            "in service": 'sum(overlane_agent_info{role="server"}'
            " * on (node) (1 - overlane_withdrawn))",
            "on standby": "sum(overlane_standby)",
        },
    ),
    graph(
        "The plan's failures",
        "Actions that failed, and solvers that gave no answer.",
        "short",
        {
            "actions": "max(overlane_plan_failed_actions)",
            "{{kind}}": "max by (kind) (overlane_plan_solver_failed)",
        },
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
del PANELS[-1]["fieldConfig"]["defaults"]["min"]  # a lease may lose money
