# Two edges and three servers, of which the nearest is the dearest.
#   overlane solve deploy/examples/steering.yaml --report steering.html
kind: steering
nodes:
  - {name: paris}
  - {name: madrid}
  - {name: frankfurt, cost: 20, cpu: 16}
  - {name: warsaw, cost: 8, cpu: 8}
  - {name: helsinki, cost: 5, cpu: 4}
services:
  - name: game
    instance: {cpu: 0.5}
    lane: {cpu: 0.05, request_mbps: 0.2, reply_mbps: 1}
leases:
  - {between: [paris, frankfurt], cost_per_mbps: 0.05}
  - {between: [paris, warsaw], cost_per_mbps: 0.04}
  - {between: [paris, helsinki], cost_per_mbps: 0.03}
  - {between: [madrid, frankfurt], cost_per_mbps: 0.06, min_mbps: 10}
  - {between: [madrid, warsaw], cost_per_mbps: 0.05, max_mbps: 100}
demands:
  - service: game
    ingress: paris
    lanes: 120
    paths:
      - nodes: [paris, frankfurt]
      - nodes: [paris, warsaw]
      - nodes: [paris, helsinki]
  - service: game
    ingress: madrid
    lanes: 60
    paths:
      - nodes: [madrid, frankfurt]
      - nodes: [madrid, warsaw]
