# shellcheck shell=sh disable=SC2034,SC2154
# Stands in for FreeBSD's /etc/rc.subr, as far as the port's script uses it.

warn() {
    echo "$0: WARNING: $*" >&2
}

load_rc_config() {
    # shellcheck source=/dev/null
    . /etc/rc.conf
}

# check_pidfile FILE PROGRAM: prints the pid if that process runs that program.
check_pidfile() {
    [ -f "$1" ] && read -r _pid <"$1" || return 0
    case $(ps -o args= -p "$_pid") in "$2" | "$2 "*) echo "$_pid" ;; esac
}

wait_for_pids() {
    while kill -0 "$1" 2>/dev/null; do sleep 0.05; done
}

# As in FreeBSD, rc_flags is set by then, and a failure keeps the command from running at all.
run_precmd() {
    eval "_precmd=\$${1}_precmd"
    eval "$_precmd"
}

run_rc_command() {
    rc_pid=$(check_pidfile "$pidfile" "$command")
    eval "rc_flags=\$${name}_flags _enabled=\$$rcvar"
    [ "$_enabled" = YES ] || return 0
    [ "$1" != start ] || [ -z "$rc_pid" ] || return 1
    run_precmd "$1" || return 1
    case $1 in
    start) $start_cmd ;;
    stop) $stop_cmd ;;
    restart)
        (run_rc_command stop)
        (run_rc_command start)
        ;;
    status) [ -n "$rc_pid" ] && echo "$name is running as pid $rc_pid." ;;
    reload) [ "$extra_commands" = reload ] && kill -HUP "$rc_pid" ;;
    *) return 1 ;;
    esac
}
