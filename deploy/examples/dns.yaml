# A DNS server for one zone, over UDP and TCP. See docs/guides/recipes.md.
#   overlane apply deploy/examples/dns.yaml
services:
  - name: dns
    run:
      command:
        - /usr/sbin/dnsmasq
        - --keep-in-foreground
        - --conf-file=/dev/null
        - --pid-file=
        - --log-facility=-
        - --listen-address=127.0.0.1
        - --bind-interfaces
        - --port={port}
        # It knows no other server and no other names, so it refuses what is not in its zone.
        - --no-resolv
        - --no-hosts
        - --local=/game.test/
        - --host-record=play.game.test,192.0.2.7
    protocol: both
    instance: {memory_mib: 16}
    listen: 5300
    udp_idle_s: 1
