# overlane apply catalog.yaml
services:
  # A process, started near its clients when the first one comes.
  - name: files
    run:
      command: [python3, -m, http.server, --bind, 127.0.0.1, --directory, /usr/share/doc, "{port}"]
      health: {http: /}
    instance: {memory_mib: 64}
    lane: {request_mbps: 0.1, reply_mbps: 5}
    max_rtt_ms: 80
    listen: 8080
    charge: 0.01
    max_blocking: 0.01

  # A container, kept running on two nodes that allow the docker driver.
  - name: cache
    run: {image: "redis:7", port: 6379}
    priority: 2
    requires: {region: eu}
    instance: {cpu: 0.5, memory_mib: 512}
    lane: {request_mbps: 1, reply_mbps: 1}
    min_instances: 2

  # A server that already runs, and that only paris can reach.
  - name: database
    run: {endpoints: {paris: "127.0.0.1:5432"}}
    priority: 3
    lane: {request_mbps: 1, reply_mbps: 10}

leases:
  - {between: [paris, london], capacity_mbps: 100, cost_per_mbps_hour: 0.002, step_mbps: 10}
