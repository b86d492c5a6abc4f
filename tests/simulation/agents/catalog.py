"""What the simulated operator declares, and what the nodes have. The checks read it from here."""

CAPACITY = {"cpu": 0.6, "memory_mib": 1024, "in_mbps": 12, "out_mbps": 12}  # a few lanes fill it
LEASE_MBPS = 6  # between every two nodes
INSTANCE_CPU, LANE_CPU, REQUEST_MBPS, REPLY_MBPS = 0.1, 0.1, 1, 2
MAX_RTT_MS = 160  # most direct links meet it, and no slowed one
MAX_LANES = 2

SERVICES = {
    "web": {"min_instances": 1, "instance": {"max_lanes": MAX_LANES}, "preemptible": True},
    "voice": {"protocol": "udp", "recovery": "dual", "priority": 2},
    "match": {"instance": {"max_rooms": 1}},
    "broker": {"max_instances": 1},
}
WITH_ROOMS = ("voice", "match")


def declaration(name, behaviour, revision):
    """Its times are short, so that a run sees instances come and go."""
    own = SERVICES[name]
    return own | {
        "run": {"command": [behaviour, str(revision)], "drain_s": 2, "stop_s": 1},
        "instance": {"cpu": INSTANCE_CPU} | own.get("instance", {}),
        "lane": {"cpu": LANE_CPU, "request_mbps": REQUEST_MBPS, "reply_mbps": REPLY_MBPS},
        "max_rtt_ms": MAX_RTT_MS,
        "idle_s": 2,
        "start_timeout_s": 4,
        "resume_s": 6,
        "rollout": {"settle_s": 1.5},
    }
