# OTLP in; traces to Jaeger; metrics held for Prometheus to scrape.

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:COLLECTOR_GRPC_ADDR:-127.0.0.1:4317}
      http:
        endpoint: ${env:COLLECTOR_HTTP_ADDR:-127.0.0.1:4318}

processors:
  memory_limiter:
    check_interval: 1s
    limit_mib: 1024

  tail_sampling:
    # The default strategy decides once, on a timer, and a chain that comes
    # later inherits the "drop". This one keeps a trace the moment a chain span
    # arrives, needs no root span, and forgets the traces that it gave up on.
    sampling_strategy: span-ingest
    # How long other spans are held in case a chain turns up in their trace.
    decision_wait: ${env:HOLD_TRACES_FOR:-30s}
    num_traces: 100000
    # Remembers kept traces, for a stalled request that ends much later.
    # Leave non_sampled_cache_size unset: it would drop late chains.
    decision_cache:
      sampled_cache_size: 500000
    policies:
      - name: chains
        type: ottl_condition
        ottl_condition:
          error_mode: ignore
          span:
            - span.name == "wait_chain"
            - span.name == "blocked_waiter"
            - span.attributes["waitchain.hop"] != nil
      # Only the culprit's trace is marked. Under 100, a link to any other
      # holder may lead to a trace that was dropped.
      - name: others
        type: probabilistic
        probabilistic:
          sampling_percentage: ${env:KEEP_OTHER_TRACES_PERCENT:-100}

exporters:
  otlp_http/jaeger:
    endpoint: http://${env:JAEGER_OTLP_ADDR:-127.0.0.1:14318}
    sending_queue:
      # The sampler hands over one trace at a time, so count spans, not calls.
      sizer: items
      queue_size: 200000
      batch:
        flush_timeout: 200ms
        min_size: 1000
        max_size: 2000

  prometheus:
    endpoint: ${env:COLLECTOR_METRICS_ADDR:-127.0.0.1:8889}
    # A killed process never zeroes its stalled gauge; this ends its alert.
    # Keep it above the longest export interval of any sender.
    metric_expiration: ${env:FORGET_METRICS_AFTER:-90s}
    translation_strategy: UnderscoreEscapingWithSuffixes
    without_scope_info: true
    # `job` gains a prefix when service.namespace is set; Jaeger's name does not.
    # The rules tell a restart by its new series, and `instance` may stay the same.
    resource_constant_labels:
      included: [service.name, waitchain.instance]

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter, tail_sampling]
      exporters: [otlp_http/jaeger]
    metrics:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [prometheus]
  telemetry:
    metrics:
      level: none
