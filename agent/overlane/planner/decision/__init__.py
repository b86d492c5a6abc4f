"""The plan's one decision: which paths each ingress prefers, what to lease, and who sleeps.

`outlook` forecasts each stream of demand, `paths` and `choices` list the ways to serve it, and
`sizing` says how much it needs. `problem` puts all that to the `steering` solver. `target` turns
the answer into whole leases, which `pools` sizes. `changes` says which steps to take now.
"""
