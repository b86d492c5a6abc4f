# Demand has moved east since these leases were signed. The unit of time is an hour.
#   overlane solve deploy/examples/adaptation.yaml --report adaptation.html
kind: adaptation
max_blocking: 0.03
links:
  - {name: dublin-berlin, cost: 0.15, capacity: 12}
  - {name: berlin-riga, cost: 0.1, capacity: 2}
  - {name: dublin-riga, cost: 0.22, capacity: 2}
streams:
  - {name: west, rate: 4, holding: 0.5, charge: 0.6, routes: [[dublin-berlin]]}
  - {name: east, rate: 9, holding: 0.5, charge: 0.5, routes: [[berlin-riga]]}
  - {name: across, rate: 5, holding: 0.5, charge: 0.9, routes: [[dublin-riga], [dublin-berlin, berlin-riga]]}
