# For a tracker that is already running on this host.
global:
  scrape_interval: 2s
  scrape_timeout: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: photonlock
    static_configs:
      - targets: ["127.0.0.1:8000"]
