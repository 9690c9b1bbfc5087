# PostgreSQL with the doctors' example, the proxy, Prometheus and Grafana, all published on loopback only:
#
#   POSTGRES_PASSWORD=... docker compose --file deploy/compose.yaml up --build
name: unskew

services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/password
    secrets: [password]
    volumes:
      - ../rules/doctors.sql:/docker-entrypoint-initdb.d/doctors.sql:ro
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 30

  unskew:
    build: { context: .., dockerfile: deploy/Dockerfile }
    depends_on:
      postgres: { condition: service_healthy }
    environment:
      UNSKEW_BACKEND: postgres://postgres@postgres:5432/postgres
      UNSKEW_PASSWORD_FILE: /run/secrets/password
    secrets: [password]
    ports: ["127.0.0.1:6432:6432", "127.0.0.1:9187:9187"]
    # Longer than drain-timeout.
    stop_grace_period: 45s

  prometheus:
    image: prom/prometheus:v2.42.0
    configs:
      - { source: prometheus, target: /etc/prometheus/prometheus.yml }
    volumes:
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.3.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/unskew.json
    configs:
      - { source: datasource, target: /etc/grafana/provisioning/datasources/prometheus.yml }
      - { source: dashboards, target: /etc/grafana/provisioning/dashboards/unskew.yml }
    volumes:
      - ./grafana/dashboard.json:/etc/grafana/dashboards/unskew.json:ro
    ports: ["127.0.0.1:3000:3000"]

secrets:
  password: { environment: POSTGRES_PASSWORD }

configs:
  prometheus:
    content: |
      global: { scrape_interval: 15s }
      rule_files: [alerts.yml]
      scrape_configs:
        - { job_name: unskew, static_configs: [{ targets: ["unskew:9187"] }] }
  datasource:
    content: |
      apiVersion: 1
      datasources:
        - { name: Prometheus, type: prometheus, access: proxy, url: "http://prometheus:9090", isDefault: true }
  dashboards:
    content: |
      apiVersion: 1
      providers:
        - { name: unskew, options: { path: /etc/grafana/dashboards } }
