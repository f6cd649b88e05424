# The simulated column, its controller and Prometheus:
#     docker compose -f deploy/container/compose.yml up --build
# All three share the host's network and listen on loopback only, so nothing is exposed.
x-loopwright: &loopwright
  build: { context: ../.., dockerfile: deploy/container/Containerfile }
  network_mode: host
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  plant:
    <<: *loopwright
    command: [plant, column.toml]

  controller:
    <<: *loopwright
    command: [run, column.toml, --auto, --data, /data, --http, "127.0.0.1:8080"]
    depends_on: [plant]   # so it stops first, while the plant can still take the safe values
    stop_grace_period: 40s
    ulimits: { rtprio: 90, memlock: -1 }
    volumes: ["data:/data"]

  prometheus:
    image: prom/prometheus:v3.5.0
    network_mode: host
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/container/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/container/prometheus.yml:ro
      - ../monitoring:/etc/prometheus/monitoring:ro
      - metrics:/prometheus

volumes:
  data:
  metrics:
