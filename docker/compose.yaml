# An Overlane testbed: 8 agents on emulated links, with demand, Prometheus and Grafana.
# Written by `overlane testbed write`. The nodes' configs, catalog and links are in ./world.

name: overlane

x-overlane: &overlane
  image: ${OVERLANE_IMAGE:-overlane:1.1.0}
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 10m, max-file: "2"}}

x-agent: &agent
  <<: *overlane
  restart: unless-stopped
  stop_grace_period: 30s
  environment:
    OVERLANE_KEY_FILE: /secrets/key
    OVERLANE_TOKEN_FILE: /secrets/token
  depends_on:
    secrets: {condition: service_completed_successfully}
    links: {condition: service_completed_successfully}

x-client: &client
  <<: *overlane
  healthcheck: {disable: true}
  environment:
    OVERLANE_API: lisbon:7601
    OVERLANE_TOKEN_FILE: /secrets/token
  volumes: ["secrets:/secrets:ro", "./world:/world:ro"]

services:
  # Makes the cluster key and the token once, in a volume that only the image's user can read.
  secrets:
    <<: *overlane
    build:
      context: ".."
      dockerfile: docker/Dockerfile
      args: [PYTHON_IMAGE]
    network_mode: none
    healthcheck: {disable: true}
    entrypoint: [sh, -ec]
    command:
      - umask 077; for name in key token; do test -s $$name || overlane keygen >$$name; done
    volumes: ["secrets:/var/lib/overlane"]

  # Makes the copy of the links that `overlane testbed cut` changes. It writes in your folder,
  # whoever you are, and for that it is root.
  links:
    <<: *overlane
    user: "0"
    cap_add: [DAC_OVERRIDE]
    network_mode: none
    healthcheck: {disable: true}
    working_dir: /world
    entrypoint: [sh, -ec]
    command: [test -s links.csv || cat baseline.csv >links.csv]
    volumes: ["./world:/world"]

  lisbon:
    <<: *agent
    command: [agent, --config, /world/nodes/lisbon.yaml]
    volumes: ["lisbon:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]
    ports:
      - "127.0.0.1:${AGENT_PORT:-7601}:7601"
      - "127.0.0.1:${WEB_PORT:-9000}:9000"
      - "127.0.0.1:${GAME_PORT:-9001}:9001"
      - "127.0.0.1:${VIDEO_PORT:-9002}:9002"
      - "127.0.0.1:${VOICE_PORT:-9003}:9003/udp"

  london:
    <<: *agent
    command: [agent, --config, /world/nodes/london.yaml]
    volumes: ["london:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  stockholm:
    <<: *agent
    command: [agent, --config, /world/nodes/stockholm.yaml]
    volumes: ["stockholm:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  frankfurt:
    <<: *agent
    command: [agent, --config, /world/nodes/frankfurt.yaml]
    volumes: ["frankfurt:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  singapore:
    <<: *agent
    command: [agent, --config, /world/nodes/singapore.yaml]
    volumes: ["singapore:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  sao-paulo:
    <<: *agent
    command: [agent, --config, /world/nodes/sao-paulo.yaml]
    volumes: ["sao-paulo:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  virginia:
    <<: *agent
    command: [agent, --config, /world/nodes/virginia.yaml]
    volumes: ["virginia:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  tokyo:
    <<: *agent
    command: [agent, --config, /world/nodes/tokyo.yaml]
    volumes: ["tokyo:/var/lib/overlane", "secrets:/secrets:ro", "./world:/world:ro"]

  catalog:
    <<: *client
    command: [apply, /world/catalog.yaml]
    depends_on:
      lisbon: {condition: service_healthy}

  # A modelled day passes in 10 minutes. On the clock, this generator and the next each open a lane
  # a second on average, and hold it for 20 s.
  load:
    <<: *client
    restart: unless-stopped
    command: [load, web, voice, --traffic, --speed=144, --rate-per-s=0.007, --holding-s=2880,
      --also=london:7601,
      --also=stockholm:7601,
      --also=frankfurt:7601,
      --also=singapore:7601,
      --also=sao-paulo:7601,
      --also=virginia:7601,
      --also=tokyo:7601]
    depends_on:
      catalog: {condition: service_completed_successfully}

  load-edge:
    <<: *client
    restart: unless-stopped
    command: [load, game, video, --traffic, --speed=144, --rate-per-s=0.007, --holding-s=2880,
      --seed=1]
    depends_on:
      catalog: {condition: service_completed_successfully}

  # Four callers in a row, from anywhere, meet in one room.
  load-rooms:
    <<: *client
    restart: unless-stopped
    command: [load, call, --traffic, --speed=144, --rate-per-s=0.0035, --holding-s=2880, --seed=2,
      --room-size=4,
      --also=london:7601,
      --also=stockholm:7601,
      --also=frankfurt:7601,
      --also=singapore:7601,
      --also=sao-paulo:7601,
      --also=virginia:7601,
      --also=tokyo:7601]
    depends_on:
      catalog: {condition: service_completed_successfully}

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ../deploy/prometheus:/etc/prometheus:ro
      - ./world:/world:ro
      - prometheus:/prometheus

  # Anyone on this machine may look. There is no account, and so no password.
  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.3.1}
    restart: unless-stopped
    environment:
      GF_PATHS_PROVISIONING: /etc/overlane/grafana/provisioning
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes: ["../deploy/grafana:/etc/overlane/grafana:ro"]
    depends_on: [prometheus]

volumes:
  secrets:
  prometheus:
  lisbon:
  london:
  stockholm:
  frankfurt:
  singapore:
  sao-paulo:
  virginia:
  tokyo:
