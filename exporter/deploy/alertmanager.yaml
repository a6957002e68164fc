route:
  receiver: webhook
  group_by: [alertname, service_name, waitchain_resource]
  # Keep both well under a minute, which is how long one chain's alert lasts.
  group_wait: 3s
  group_interval: 15s
  repeat_interval: 4h

receivers:
  - name: webhook
    webhook_configs:
      # A placeholder: put your own receiver here.
      - url: http://webhook.invalid/alerts
        send_resolved: true
