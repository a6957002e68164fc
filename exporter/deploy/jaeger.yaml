# Jaeger 2 in one process. Traces live in memory and are lost at a restart.

receivers:
  otlp:
    protocols:
      http:
        # Not 4318, which the Collector has when both share a host.
        endpoint: ${env:JAEGER_OTLP_ADDR:-127.0.0.1:14318}

exporters:
  jaeger_storage_exporter:
    trace_storage: recent

extensions:
  jaeger_storage:
    backends:
      recent:
        memory:
          max_traces: 100000

  jaeger_query:
    storage:
      traces: recent
    http:
      endpoint: ${env:JAEGER_QUERY_ADDR:-127.0.0.1:16686}
    grpc:
      endpoint: ${env:JAEGER_QUERY_GRPC_ADDR:-127.0.0.1:16685}
    enable_tracing: false
    ui:
      # Empty means the UI that is built into the binary.
      assets_path: ${env:JAEGER_UI_DIR:-}

service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
