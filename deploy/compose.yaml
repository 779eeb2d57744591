services:
  tracker:
    build: ..
    image: photonlock:0.1.0
    # Open only to this host, because every port below is published on loopback.
    command: [serve, "${PHOTONLOCK_SOURCE:-sim}", --allow-open, -c, /etc/photonlock.toml]
    environment:
      PHOTONLOCK_TOKEN: ${PHOTONLOCK_TOKEN:-}
      PHOTONLOCK_SERVICE__PUBLISH: nats://nats:4222/beam1
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:7000:7000/udp
    volumes:
      - ./photonlock.toml:/etc/photonlock.toml:ro
      - kernels:/var/cache/photonlock
      - recordings:/data
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Time to park the mirror and close the files.
    stop_grace_period: 20s
    restart: unless-stopped

  nats:
    image: nats:2.10
    ports:
      - 127.0.0.1:4222:4222
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/photonlock.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  grafana:
  kernels:
  prometheus:
  recordings:
