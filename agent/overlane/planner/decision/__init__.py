"""The plan's one decision: which paths each ingress prefers, what to lease, and who sleeps.

`outlook` forecasts each stream of demand, and `paths` lists the ways to serve it. `problem` puts
both to the `steering` solver. `target` turns the answer into whole leases, which `pools` sizes.
`changes` says which steps toward that target are worth taking now.
"""
