name: lisbon
role: edge
api: 0.0.0.0:7601
join: ['london:7600', 'stockholm:7600', 'frankfurt:7600']
labels: {site: lisbon}
capacity: {cpu: 4, memory_mib: 4096, in_mbps: 64, out_mbps: 64}
cost: {per_hour: 0.2, per_mbps_hour: 0.001}
drivers: []
plan: {every_s: 60, time_limit_s: 10}
emulate: ../links.csv
