# Where should a broadcaster put relays, so that three studios reach two cloud regions?
# Costs and prices are per Mb/s a month, except install_cost. Links are one-way.
# Try `goal: max-profit`, and then a `budget`.
kind: design
goal: min-cost
sites:
  - {name: lisbon, install_cost: 120, access_mbps: 400}
  - {name: madrid, install_cost: 90, access_mbps: 250}
  - {name: marseille, install_cost: 60}
  - {name: milan, install_cost: 110, access_mbps: 400}
  - {name: frankfurt, install_cost: 150}
links:
  - {from: lisbon, to: madrid, cost: 0.2, capacity_mbps: 500}
  - {from: lisbon, to: frankfurt, cost: 2.2}
  - {from: madrid, to: marseille, cost: 0.3, capacity_mbps: 200}
  - {from: madrid, to: frankfurt, cost: 1.4}
  - {from: madrid, to: milan, cost: 1.5}
  - {from: marseille, to: milan, cost: 0.2}
  - {from: marseille, to: frankfurt, cost: 0.4}
  - {from: milan, to: frankfurt, cost: 0.5}
users:
  - {name: porto, price: 1.5, demand_mbps: {ingest: 80, archive: 20}, access: {lisbon: 0.1, madrid: 0.6}}
  - {name: valencia, price: 3, demand_mbps: {ingest: 150, archive: 30}, access: {madrid: 0.1}}
  - {name: turin, price: 3, demand_mbps: {ingest: 120, archive: 60}, access: {milan: 0.1, marseille: 0.4}}
destinations:
  - {name: ingest, egress: {frankfurt: {cost: 0.1, capacity_mbps: 1000}}}
  - {name: archive, egress: {milan: {cost: 0.1, capacity_mbps: 100}, frankfurt: {cost: 0.3}}}
