"""The panels of the whole overlay and of each agent."""

from panels import blocking, graph, quantile, rate, stat

PANELS = [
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
    graph(
        "Nodes that take no new lanes",
        "By cause.",
        "short",
        {
            "on standby": "sum(overlane_standby)",
            "draining": "sum(overlane_withdrawn - overlane_standby)",
            "exhausted": "sum(overlane_exhausted)",
        },
    ),
    graph(
        "Agents",
        "By version, and those that have locked. An upgrade or a lock shows here as it spreads.",
        "short",
        {"{{version}}": "sum by (version) (overlane_agent_info)", "locked": "sum(overlane_locked)"},
    ),
]
