# shellcheck shell=bash
# PostgreSQL, and PgBouncer in transaction mode before it. The role admin is a
# superuser; app and other have no privileges. All have one random password.

# shellcheck disable=SC2034 # The scripts that source this install them.
database_packages=("/usr/lib/postgresql/*/bin/initdb:postgresql" pgbouncer:pgbouncer)

postgres_program() {
    local programs=(/usr/lib/postgresql/*/bin/"$1")
    echo "${programs[-1]}"
}

# Neither server will run as root.
if ((EUID == 0)); then
    unprivileged=(setpriv --reuid=postgres --regid=postgres --clear-groups)
else
    unprivileged=(env)
fi

run_sql() {
    "$(postgres_program psql)" "${STACK_POSTGRES_URL/app:/admin:}" --no-psqlrc --quiet --command="$1"
}

start_postgres() {
    start postgres "${unprivileged[@]}" "$(postgres_program postgres)" -D "$STACK_DIR/postgres/data"
    await postgres "$(postgres_program pg_isready)" --dbname="$STACK_POSTGRES_URL"
    require_loopback postgres
}

# At SIGTERM it would wait for its clients.
stop_postgres() {
    local pid deadline=$((SECONDS + 30))
    if pid=$(pid_of postgres); then kill -INT "$pid" 2>/dev/null || true; fi
    while running postgres && ((SECONDS < deadline)); do sleep 0.1; done
    stop postgres
}

start_databases() {
    local dir=$STACK_DIR/postgres password
    password=$(od -An -N12 -tx1 /dev/urandom | tr -d ' \n')
    export STACK_POSTGRES_URL=postgres://app:$password@$POSTGRES_ADDR/postgres
    mkdir -m 700 "$dir"
    echo "$password" >"$dir/password"
    printf '"%s" "%s"\n' app "$password" other "$password" >"$dir/users"
    cat >"$dir/pgbouncer.ini" <<EOF
[databases]
* = host=${POSTGRES_ADDR%:*} port=${POSTGRES_ADDR#*:}
[pgbouncer]
listen_addr = ${STACK_PGBOUNCER_ADDR%:*}
listen_port = ${STACK_PGBOUNCER_ADDR#*:}
unix_socket_dir =
auth_type = plain
auth_file = $dir/users
pool_mode = transaction
default_pool_size = 3
ignore_startup_parameters = extra_float_digits
EOF
    if ((EUID == 0)); then chmod 711 "$STACK_DIR" && chown -R postgres: "$dir"; fi
    (cd "$dir" && "${unprivileged[@]}" "$(postgres_program initdb)" --pgdata=data --no-sync \
        --no-locale --encoding=UTF8 --username=admin --auth=password --pwfile=password >/dev/null)
    cat >>"$dir/data/postgresql.conf" <<EOF
listen_addresses = '${POSTGRES_ADDR%:*}'
port = ${POSTGRES_ADDR#*:}
unix_socket_directories = ''
max_connections = 500
max_prepared_transactions = 10
fsync = off
EOF
    start_postgres
    run_sql "CREATE ROLE app LOGIN PASSWORD '$password'; CREATE ROLE other LOGIN PASSWORD '$password';
        GRANT CREATE ON SCHEMA public TO app"
    start pgbouncer "${unprivileged[@]}" pgbouncer "$dir/pgbouncer.ini"
    await pgbouncer "$(postgres_program pg_isready)" --dbname="postgres://app@$STACK_PGBOUNCER_ADDR/postgres"
    require_loopback pgbouncer
}

stop_databases() {
    stop pgbouncer
    stop_postgres
}
