# overlane solve deploy/examples/placement.yaml
#
# The best plan serves 5 of the 6 requests on 3 of the 4 nodes: 0.8 × 11/14 - 0.2 × 3/4 = 0.4786.
# Hanoi's voice is fast enough only through a relay, and Auckland's is too far from any GPU.
# The round trips are made up.
kind: placement
latency:
  singapore: {sydney: 92, hongkong: 36, bangkok: 28}
  jakarta: {singapore: 14, sydney: 108}
  hanoi: {singapore: 140, hongkong: 26, bangkok: 47}
  perth: {singapore: 52, sydney: 46}
  auckland: {singapore: 125, sydney: 27}
servers:
  - {name: singapore, cpu: 2, memory_mib: 4096, in_mbps: 20, out_mbps: 20, labels: {gpu: "true"}}
  - {name: sydney, cpu: 1, memory_mib: 2048, in_mbps: 20, out_mbps: 20}
  - {name: hongkong, role: relay, in_mbps: 5, out_mbps: 5}
  - {name: bangkok, role: relay, in_mbps: 5, out_mbps: 5}
services:
  - name: voice
    priority: 3
    requires: {gpu: "true"}
    instance: {memory_mib: 1024}
    lane: {cpu: 0.5, memory_mib: 64, request_mbps: 0.25, reply_mbps: 0.25}
    max_rtt_ms: 80
  - name: tiles
    instance: {memory_mib: 512}
    lane: {cpu: 0.2, memory_mib: 32, request_mbps: 0.1, reply_mbps: 4}
    max_rtt_ms: 50
clients:
  - {name: jakarta, wants: [voice]}
  - {name: hanoi, wants: [voice]}
  - {name: perth, wants: [voice, tiles], in_mbps: 10}
  - {name: auckland, wants: [voice, tiles]}
