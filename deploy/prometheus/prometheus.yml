global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard expect this job name. List standbys too.
  - job_name: unskew
    static_configs:
      - targets: ["127.0.0.1:9187"]
