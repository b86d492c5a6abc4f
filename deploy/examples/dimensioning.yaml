# A calling service leases three links. One circuit is 0.25 Mb/s, and the unit of time is an hour.
#   overlane solve deploy/examples/dimensioning.yaml --report dimensioning.html
kind: dimensioning
goal: max-profit
links:
  - {name: lisbon-paris, cost: 0.012}
  - {name: paris-oslo, cost: 0.009, step: 4} # sold by the Mb/s
  - {name: paris-rome, cost: 0.01}
streams:
  - {name: voice-south, rate: 420, holding: 0.1, charge: 0.01, max_blocking: 0.01, routes: [[lisbon-paris]]}
  - {name: voice-north, rate: 260, holding: 0.1, charge: 0.01, max_blocking: 0.01, routes: [[paris-oslo]]}
  - {name: voice-italy, rate: 310, holding: 0.1, charge: 0.01, max_blocking: 0.01, routes: [[paris-rome]]}
  - name: video
    rate: 12
    holding: 0.5
    circuits: 6
    charge: 0.4
    max_blocking: 0.02
    routes: [[lisbon-paris, paris-oslo]]
