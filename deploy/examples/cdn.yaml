# A video service weighs racks in three cities against two clouds, over four quarters.
#   overlane solve deploy/examples/cdn.yaml --report cdn.html
kind: cdn
max_rtt_ms: 20
service_level: 0.9 # of all demand, in every quarter of every scenario
latency:
  amsterdam: {benelux: 5, iberia: 34, poland: 24}
  madrid: {benelux: 33, iberia: 7, poland: 52}
  warsaw: {benelux: 25, iberia: 51, poland: 6}
  cloud-frankfurt: {benelux: 9, iberia: 31, poland: 18}
  cloud-paris: {benelux: 11, iberia: 19, poland: 30}
physical: # the cost is paid once
  - {name: amsterdam, cost: 9000, capacity_mbps: 10000}
  - {name: madrid, cost: 7500, capacity_mbps: 6000}
  - {name: warsaw, cost: 6500, capacity_mbps: 6000}
virtual: # the price is paid in each quarter
  - {name: cloud-frankfurt, cost_per_mbps: 0.6, capacity_mbps: 5000}
  - {name: cloud-paris, cost_per_mbps: 0.8, capacity_mbps: 4000}
scenarios:
  - name: steady
    probability: 0.7
    demand_mbps:
      benelux: [5000, 5500, 6000, 6500]
      iberia: [2000, 2200, 2400, 2600]
      poland: [1200, 1300, 1400, 1500]
  - name: hit-series
    probability: 0.3
    demand_mbps:
      benelux: [5000, 6500, 9000, 10000]
      iberia: [2000, 3500, 5500, 6500]
      poland: [1200, 2000, 3000, 3500]
