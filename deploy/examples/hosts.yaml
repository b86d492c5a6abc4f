# overlane testbed hosts hosts.yaml fleet
defaults: # any keys of the agent's config
  drivers: [process]
  capacity: {in_mbps: 1000, out_mbps: 1000}
  labels: {region: eu}

hosts: # `address` is where the others reach it; the port is 7600 unless given
  - {name: paris, address: 203.0.113.4, cost: {per_hour: 0.4}}
  - {name: london, address: london.example.net, cost: {per_hour: 0.5}}
  - {name: virginia, address: "198.51.100.7:7700", labels: {region: us}}
  - {name: office, address: null, role: edge, drivers: []} # behind NAT
  # To lock the overlay, give one host with no drivers `operator_key_file: operator.key`.
