# One Redis for the whole overlay, behind a password. See docs/guides/recipes.md.
#   overlane apply deploy/examples/redis.yaml
services:
  - name: redis
    run:
      command:
        - sh
        - -ec
        - |
          # It saves nothing unless its host has the folder ~/redis.
          if [ -d ~/redis ]; then cd ~/redis; save='60 1'; else cd /; save='""'; fi
          # As a hash, a password needs no quoting.
          hash=$(printf %s "$PASSWORD" | sha256sum | cut -d ' ' -f 1)
          exec redis-server - <<END
          bind 127.0.0.1
          port $PORT
          user default on #$hash ~* &* +@all
          save $save
          maxmemory 200mb
          set-proc-title no
          END
      secrets: {PASSWORD: redis-password}
      port: 6381  # fixed, so that a new version starts only when the old one has saved
      drain_s: 1
      stop_s: 30
    instance: {memory_mib: 256}
    min_instances: 1
    max_instances: 1
    listen: 6380
