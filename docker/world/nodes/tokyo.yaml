name: tokyo
role: server
api: 0.0.0.0:7601
join: ['lisbon:7600', 'london:7600', 'stockholm:7600']
labels: {site: tokyo, tier: core}
capacity: {cpu: 4, memory_mib: 4096, in_mbps: 200, out_mbps: 200}
cost: {per_hour: 0.5, per_mbps_hour: 0.001}
drivers: [process]
plan: {every_s: 60, time_limit_s: 10}
emulate: ../links.csv
