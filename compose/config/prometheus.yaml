global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - /etc/prometheus/hushfs/alerts.yaml

scrape_configs:
  - job_name: hushfs
    static_configs:
      - targets: ["hushfs:9464"]
