# The tank game BZFlag, with a server for each match. See docs/guides/recipes.md.
#   overlane apply deploy/examples/bzflag.yaml
#   overlane connect bzflag --room red --listen 5155
services:
  - name: bzflag
    run:
      command:
        - sh
        - -c
        - |
          # Without -publictitle it is private, and tells no list server of itself.
          exec /usr/games/bzfs -i 127.0.0.1 -p "$PORT" -a 50 38 \
            ${ROOM:+-srvmsg "This is room $ROOM."}
    protocol: both
    instance: {memory_mib: 32, max_rooms: 1}
    max_rtt_ms: 150
