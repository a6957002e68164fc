# The versions are those that tests/stack/run exercises. Nothing here asks for
# a password, so every port is published on loopback only.

services:
  collector:
    image: otel/opentelemetry-collector-contrib:0.165.0
    command: [--config=/etc/waitchain/collector.yaml]
    environment:
      COLLECTOR_GRPC_ADDR: 0.0.0.0:4317
      COLLECTOR_HTTP_ADDR: 0.0.0.0:4318
      COLLECTOR_METRICS_ADDR: 0.0.0.0:8889
      JAEGER_OTLP_ADDR: jaeger:4318
      KEEP_OTHER_TRACES_PERCENT: ${KEEP_OTHER_TRACES_PERCENT:-100}
      HOLD_TRACES_FOR: ${HOLD_TRACES_FOR:-30s}
      FORGET_METRICS_AFTER: ${FORGET_METRICS_AFTER:-90s}
    volumes:
      - ./collector.yaml:/etc/waitchain/collector.yaml:ro
    ports:
      - 127.0.0.1:4317:4317
      - 127.0.0.1:4318:4318
    depends_on: [jaeger]

  jaeger:
    image: jaegertracing/jaeger:2.12.0
    command: [--config=/etc/waitchain/jaeger.yaml]
    environment:
      JAEGER_OTLP_ADDR: 0.0.0.0:4318
      JAEGER_QUERY_ADDR: 0.0.0.0:16686
    volumes:
      - ./jaeger.yaml:/etc/waitchain/jaeger.yaml:ro
    ports:
      - 127.0.0.1:16686:16686

  prometheus:
    image: prom/prometheus:v2.42.0
    command:
      - --config.file=/etc/waitchain/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --web.external-url=http://127.0.0.1:9090
    volumes:
      - ./prometheus.yaml:/etc/waitchain/prometheus.yaml:ro
      - ./alerts.yaml:/etc/waitchain/alerts.yaml:ro
    ports:
      - 127.0.0.1:9090:9090

  alertmanager:
    image: prom/alertmanager:v0.25.0
    command:
      - --config.file=/etc/waitchain/alertmanager.yaml
      - --storage.path=/alertmanager
      - --web.external-url=http://127.0.0.1:9093
      - --cluster.listen-address=
    volumes:
      - ./alertmanager.yaml:/etc/waitchain/alertmanager.yaml:ro
    ports:
      - 127.0.0.1:9093:9093
