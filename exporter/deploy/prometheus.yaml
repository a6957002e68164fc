global:
  scrape_interval: 5s
  evaluation_interval: 5s
  external_labels:
    # Jaeger as a person's browser reaches it. The alerts' links start with this.
    jaeger_url: http://127.0.0.1:16686

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: collector
    # Keeps each sender's `instance`, by which the rules tell processes apart.
    honor_labels: true
    static_configs:
      - targets: ["collector:8889"]

alerting:
  alert_relabel_configs:
    - action: labeldrop
      regex: jaeger_url
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
