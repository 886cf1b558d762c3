# bloomgate with TLS and tokens, watched by Prometheus and Grafana. Run deploy/make-secrets first.
name: bloomgate

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  bloomgate:
    <<: *confined
    build: ../..
    command: [serve, --config, /etc/bloomgate/config/bloomgate.toml]
    read_only: true
    # Change max_memory in config/bloomgate.toml with it.
    mem_limit: 2g
    # For the drain and the last snapshot.
    stop_grace_period: 90s
    ports:
      - 127.0.0.1:50051:50051
      - 127.0.0.1:9464:9464
    # Whole folders, so that the server sees a file that has been replaced.
    volumes:
      - bloomgate:/var/lib/bloomgate
      - ./config:/etc/bloomgate/config:ro
      - type: bind
        source: ../secrets/server
        target: /etc/bloomgate/secrets
        read_only: true
        bind: {create_host_path: false}

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - prometheus:/prometheus
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../helm/bloomgate/files/rules.yml:/etc/prometheus/rules.yml:ro

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bloomgate.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    secrets: [grafana-password]
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/bloomgate.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/bloomgate.yml:ro
      - ../helm/bloomgate/files/dashboard.json:/etc/grafana/dashboards/bloomgate.json:ro

secrets:
  grafana-password:
    file: ../secrets/grafana-password

volumes:
  bloomgate:
  prometheus:
  grafana:
