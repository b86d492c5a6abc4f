"""The panels of links, relays, NAT and gossip."""

from panels import LINK, NODE, graph, rate

PANELS = [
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
    graph(
        "Paced links",
        "The rate to which a link is held, while a queue on it would break an SLA.",
        "bps",
        {LINK: f"8 * overlane_link_limit_bytes_per_second{NODE}"},
    ),
    graph(
        "Exposure",
        "Nodes, by what they are behind. All but open and one_to_one_nat are hidden.",
        "short",
        {"{{exposure}}": f"sum by (exposure) (overlane_exposure_info{NODE})"},
    ),
    graph(
        "Ways",
        "Links, by how they get through. Each end counts its own.",
        "short",
        {"{{way}}": f"sum by (way) (overlane_links{NODE}) > 0"},
    ),
    graph(
        "Datagrams dropped in tunnels",
        "Where UDP is blocked they ride TCP, and those that it makes late are dropped.",
        "ops",
        {"{{node}}": rate(f"tunnel_dropped_total{NODE}", "node")},
    ),
    graph(
        "Channels and tunnels",
        "TCP connections that begin or end at each node.",
        "short",
        {"{{node}}": f"overlane_channels{NODE}", "tunnels": f"sum(overlane_tunnels{NODE})"},
    ),
    graph(
        "Clocks",
        "How far each is from the cluster's median.",
        "s",
        {"{{node}}": f"abs(overlane_clock_offset_seconds{NODE})"},
    ),
]
