# shellcheck shell=bash
# Points the files of exporter/deploy at free loopback ports.

# The ports are below the range that the kernel gives to outgoing connections,
# so one stays free while the Collector is stopped or the webhook is not yet up.
choose_addresses() {
    local name port=$((20000 + RANDOM % 10000))
    for name in COLLECTOR_GRPC_ADDR COLLECTOR_HTTP_ADDR COLLECTOR_METRICS_ADDR \
        JAEGER_OTLP_ADDR JAEGER_QUERY_ADDR JAEGER_QUERY_GRPC_ADDR \
        PROMETHEUS_ADDR ALERTMANAGER_ADDR STACK_WEBHOOK_ADDR POSTGRES_ADDR STACK_PGBOUNCER_ADDR; do
        while [[ $(ss -Htan "sport = :$port") ]]; do port=$((port + 1)); done
        export "$name=127.0.0.1:$port"
        port=$((port + 1))
    done
    export STACK_OTLP_HTTP=http://$COLLECTOR_HTTP_ADDR
    export STACK_OTLP_GRPC=http://$COLLECTOR_GRPC_ADDR
    export STACK_JAEGER_URL=http://$JAEGER_QUERY_ADDR
    export STACK_PROMETHEUS_URL=http://$PROMETHEUS_ADDR
    export STACK_ALERTMANAGER_URL=http://$ALERTMANAGER_ADDR
}

# copy_with FILE [OLD NEW]... fails on a missing OLD, rather than let a server
# call an address that is not ours.
copy_with() {
    local file=$1 text
    shift
    text=$(<"$STACK_DEPLOY/$file")
    while (($#)); do
        [[ $text == *"$1"* ]] || die "$file no longer contains $1"
        text=${text//"$1"/"$2"}
        shift 2
    done
    echo "$text" >"$STACK_DIR/$file"
}

# Prometheus and Alertmanager read no variables, so they get copies that differ
# in their addresses alone.
write_configs() {
    copy_with alerts.yaml
    copy_with prometheus.yaml \
        http://127.0.0.1:16686 "$STACK_JAEGER_URL" \
        collector:8889 "$COLLECTOR_METRICS_ADDR" \
        alertmanager:9093 "$ALERTMANAGER_ADDR"
    copy_with alertmanager.yaml webhook.invalid "$STACK_WEBHOOK_ADDR"
}
