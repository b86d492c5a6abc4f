"""The `listen` ports, at which a client gets a lane just by connecting or sending.

`listeners` opens a `port` for each service whose `claims` came first. A loop back into such a port
is found from addresses by `service_graph`, or else from its traffic by `loop_detector`.
"""
