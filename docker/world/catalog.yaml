services:
- name: web
  run:
    command: [python, -m, overlane.testbed.echo, '{port}']
  listen: 9000
  instance: {cpu: 0.25, memory_mib: 256}
  lane: {cpu: 0.05, memory_mib: 16, request_mbps: 0.1, reply_mbps: 0.2}
  max_blocking: 0.01
  charge: 0.001
  min_instances: 1
  affinity: client
- name: game
  run:
    command: [python, -m, overlane.testbed.echo, '{port}']
  listen: 9001
  instance: {cpu: 0.25, memory_mib: 256}
  lane: {cpu: 0.05, memory_mib: 16, request_mbps: 0.1, reply_mbps: 0.5}
  max_blocking: 0.01
  charge: 0.02
  priority: 3
  requires: {site: stockholm}
  max_rtt_ms: 79
- name: video
  run:
    command: [python, -m, overlane.testbed.echo, '{port}']
  listen: 9002
  instance: {cpu: 0.25, memory_mib: 256}
  lane: {cpu: 0.05, memory_mib: 16, request_mbps: 0.1, reply_mbps: 4}
  max_blocking: 0.05
  charge: 0.01
  requires: {site: london}
  max_rtt_ms: 53
- name: voice
  run:
    command: [python, -m, overlane.testbed.echo, '{port}']
  listen: 9003
  instance: {cpu: 0.25, memory_mib: 256}
  lane: {cpu: 0.05, memory_mib: 16, request_mbps: 0.1, reply_mbps: 0.1}
  max_blocking: 0.01
  charge: 0.005
  priority: 2
  protocol: udp
  recovery: dual
  requires: {tier: core}
  max_rtt_ms: 182
- name: call
  run:
    command: [python, -m, overlane.testbed.echo, '{port}']
  instance: {cpu: 0.25, memory_mib: 256, max_rooms: 2}
  lane: {cpu: 0.05, memory_mib: 16, request_mbps: 0.1, reply_mbps: 0.1}
  max_blocking: 0.01
  protocol: both
  requires: {tier: core}
leases:
- between: [lisbon, london]
  capacity_mbps: 56
  cost_per_mbps_hour: 0.02
  step_mbps: 4
- between: [london, stockholm]
  capacity_mbps: 40
  cost_per_mbps_hour: 0.02
  step_mbps: 4
