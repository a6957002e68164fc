# shellcheck shell=bash
# Starts, awaits and stops servers. Each has a pid file and a log in $STACK_DIR,
# so that `run` can stop a Collector that `collectorctl` started.

say() { echo "stack: $*" >&2; }

die() {
    say "$@"
    exit 1
}

fetch() { curl --silent --fail --noproxy '*' --max-time 2 "$@"; }

pid_of() { cat "$STACK_DIR/$1.pid" 2>/dev/null; }

# Not `kill -0`, which counts a process that has exited but is not yet reaped.
running() {
    local pid
    pid=$(pid_of "$1") && [[ $(ps -o stat= -p "$pid") == [^Z]* ]]
}

# start NAME COMMAND... gives the server a session of its own, so that it
# outlives the checks that restart it.
start() {
    local name=$1
    shift
    setsid "$@" </dev/null >>"$STACK_DIR/$name.log" 2>&1 &
    echo $! >"$STACK_DIR/$name.pid"
}

# stop NAME ends the whole process group, by force after ten seconds.
stop() {
    local pid deadline=$((SECONDS + 10))
    pid=$(pid_of "$1") || return 0
    kill -TERM -- "-$pid" 2>/dev/null || true
    while running "$1" && ((SECONDS < deadline)); do sleep 0.1; done
    kill -KILL -- "-$pid" 2>/dev/null || true
    while running "$1"; do sleep 0.1; done
    rm -f "$STACK_DIR/$1.pid"
}

# await NAME PROBE... returns once the probe succeeds.
await() {
    local name=$1 deadline=$((SECONDS + 60))
    shift
    until "$@" >/dev/null; do
        if ! running "$name" || ((SECONDS > deadline)); then
            tail -n 20 "$STACK_DIR/$name.log" >&2
            die "$name did not become ready"
        fi
        sleep 0.2
    done
}

require_loopback() {
    local sockets
    sockets=$(ss -Hltunp | awk -v pid="pid=$(pid_of "$1")," 'index($0, pid) { print $5 }')
    [[ $sockets ]] || die "ss shows no socket of $1"
    if grep -v '^127\.0\.0\.1:' <<<"$sockets" >&2; then
        die "$1 listens beyond loopback"
    fi
}
