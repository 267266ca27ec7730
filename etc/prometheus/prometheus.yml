# prometheus --config.file etc/prometheus/prometheus.yml

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml
  - alerts.yml

scrape_configs:
  - job_name: terrace
    static_configs:
      - targets: ["127.0.0.1:5632"]
    # If Terrace has tokens, give Prometheus one that may read:
    # authorization:
    #   credentials_file: /etc/prometheus/terrace-token
