# A ground station on one machine. docs/guides/deploy.md explains it.
#
#   docker compose -f deploy/compose.yaml --profile simulator up --build
#
# By default every port is bound to loopback. FEED_BIND sets the address of the aircraft's UDP port.
# SERVICE_BIND sets the address of the other ports, which have no passwords.
#
# Multicast does not cross Docker's bridge: see "Multicast" in docs/guides/deploy.md.
# A container cannot raise the kernel's limit on socket buffers. On the host, run:
#   sysctl -w net.core.rmem_max=16777216
#
# The project's name, which prefixes its volumes, is in .env, because Compose 1.29 refuses `name`.

x-confined: &confined
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  rangefeed:
    <<: *confined
    build: ..
    read_only: true
    cap_drop: [ALL]
    command: [run, --watch-config]
    environment:
      RANGEFEED_CONFIG: /etc/rangefeed/rangefeed.toml
    volumes:
      # Mount the folder: a mounted file would keep its old content when an editor replaces it.
      - .:/etc/rangefeed:ro
      - spool:/var/lib/rangefeed
    ports:
      - "${FEED_BIND:-127.0.0.1}:15000:15000/udp"
      - "${SERVICE_BIND:-127.0.0.1}:8102:8102"
    depends_on: [mosquitto]  # so that the daemon stops first, and can send its last messages
    stop_grace_period: 20s

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    ports:
      - "${SERVICE_BIND:-127.0.0.1}:1883:1883"

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    cap_drop: [ALL]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - "${SERVICE_BIND:-127.0.0.1}:9090:9090"

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    cap_drop: [ALL]
    environment:
      # Anyone may view the dashboard, and no administrator with a default password is created.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rangefeed.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - "${SERVICE_BIND:-127.0.0.1}:3000:3000"

  simulator:
    <<: *confined
    profiles: [simulator]
    build: ..
    read_only: true
    cap_drop: [ALL]
    init: true  # as process 1, the simulator would ignore SIGTERM
    command: [simulate, "udp://rangefeed:15000", --seconds, "0"]
    healthcheck: {disable: true}  # the simulator has no HTTP server
    depends_on:
      rangefeed: {condition: service_healthy}

volumes:
  spool:
  mosquitto:
  prometheus:
