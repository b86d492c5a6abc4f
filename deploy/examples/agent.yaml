# overlane agent --config agent.yaml
# Only the key, or an invite, is required. Paths are relative to this file.
name: paris
role: server # hosts and relays; a `relay` only forwards, and an `edge` only lets clients in

bind: 0.0.0.0:7600 # UDP and TCP, between agents
# advertise: 203.0.113.4:7600 # a forwarded port; left out, the address is learned
join: [] # any running members, such as london.example.net:7600
api: 127.0.0.1:7601 # the HTTP API, the web page and /metrics

key_file: key # overlane keygen >key
# invite_file: invite # in a locked overlay, in place of the key: overlane invite paris >invite
# operator_key_file: operator.key # on one node, to lock: overlane keygen --operator >operator.key
data_dir: data # the store, a locked node's identity, and the token unless `token_file` names one
# secrets_dir: /run/secrets # the files that services name in `run.secrets`

labels: {region: eu}
capacity: {in_mbps: 1000, out_mbps: 1000} # cpu and memory_mib default to the machine's
cost: {per_hour: 0.4}
drivers: [process] # lets anyone who may write the catalog run commands here
plan: {every_s: 300, apply: manual}
