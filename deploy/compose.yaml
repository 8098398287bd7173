# Three nodes on one volume, with TLS and Prometheus.
#
#   deploy/build && docker build -t tarn dist/image && cd deploy
#   docker compose run --rm certs         # once
#   docker compose run --rm format        # once
#   docker compose up -d                  # or: docker compose --profile grafana up -d
#   docker compose run --rm tarn status

x-tarn: &tarn
  image: ${TARN_IMAGE:-tarn}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *tarn
  restart: on-failure
  stop_grace_period: 1m
  environment:
    TARN_VOLUME: /srv/tarn/volume
    TARN_DIR: /var/lib/tarn
    TARN_TLS: /certs/node
    TARN_ADDR: 0.0.0.0:7400
    TARN_HTTP: 0.0.0.0:7401
    TARN_LISTEN: 0.0.0.0:7403

services:
  # The nodes use different policies, so that the dashboard has some to compare.
  n1:
    <<: *node
    command: node --name n1 --advertise n1:7403 --policy 1-dpl
    volumes: ["shared:/srv/tarn", "node-cert:/certs/node:ro", "n1:/var/lib/tarn"]
  n2:
    <<: *node
    command: node --name n2 --advertise n2:7403 --policy 1-dpl
    volumes: ["shared:/srv/tarn", "node-cert:/certs/node:ro", "n2:/var/lib/tarn"]
  n3:
    <<: *node
    command: node --name n3 --advertise n3:7403 --policy lru
    volumes: ["shared:/srv/tarn", "node-cert:/certs/node:ro", "n3:/var/lib/tarn"]

  certs:
    <<: *tarn
    profiles: [tools]
    command: certs --dir /certs
    volumes: ["authority:/certs", "node-cert:/certs/node", "admin-cert:/certs/admin", "client-cert:/certs/client"]
  format:
    <<: *tarn
    profiles: [tools]
    command: format /srv/tarn/volume
    volumes: ["shared:/srv/tarn"]
  tarn:
    <<: *tarn
    profiles: [tools]
    command: status
    environment:
      TARN_ADDR: n1:7400,n2:7400,n3:7400
      TARN_TLS: /certs/admin
    volumes: ["admin-cert:/certs/admin:ro"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus}
    user: "65534:65534" # the owner of the certificates
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "client-cert:/certs/client:ro", "prometheus:/prometheus"]
  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana}
    profiles: [grafana]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/tarn.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/tarn.yml:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  shared:
  n1:
  n2:
  n3:
  authority:
  node-cert:
  admin-cert:
  client-cert:
  prometheus:
