# shellcheck shell=sh
# What the stand-ins for the BSD firewall tools share.
#
# A test links a stand-in into a folder of its own, which then plays the kernel.
# The environment is not used, since the filter need not pass it on.
#
# Kept by the stand-in:
#   table.NAME  a table's entries, one a line
#   calls       every command line
#   pids        the process ID of every call
#   stdin       all that it was given on standard input
#   misuse      calls that no correct caller makes, whatever state the firewall is in
# Written by the test:
#   hold        while it exists, changes hang; if it holds a word, only calls with that word
#   lifeline    a FIFO: a call that hangs starts a child, which holds it open and ignores SIGTERM
#   down        while it exists, every call fails with the file's text
#   refuse      addresses that the kernel will not take
#   not-root    while it exists, the caller lacks privilege

kernel=${0%/*}
tool=${0##*/}
command_line=$*

printf '%s\n' "$command_line" >>"$kernel/calls"
echo $$ >>"$kernel/pids"

# Read even when the real tool would not, so that being handed the log stream shows.
input=$(cat)
[ -z "$input" ] || printf '%s\n' "$input" >>"$kernel/stdin"

# fail STATUS TEXT
fail() {
    printf '%s: %s\n' "$tool" "$2" >&2
    exit "$1"
}

# note_misuse TEXT
note_misuse() {
    printf '%s: %s\n' "$command_line" "$1" >>"$kernel/misuse"
}

# misuse STATUS TEXT
misuse() {
    note_misuse "$2"
    fail "$1" "$2"
}

# open_firewall STATUS TEXT_WITHOUT_PRIVILEGE
open_firewall() {
    [ ! -e "$kernel/not-root" ] || fail "$1" "$2"
    [ ! -e "$kernel/down" ] || fail "$1" "$(cat "$kernel/down")"
}

wait_while_held() {
    if [ -s "$kernel/hold" ]; then
        case $command_line in *"$(cat "$kernel/hold")"*) ;; *) return ;; esac
    fi
    if [ -e "$kernel/hold" ] && [ -p "$kernel/lifeline" ]; then
        (trap '' TERM && exec sleep 120 >"$kernel/lifeline") &
    fi
    while [ -e "$kernel/hold" ]; do
        : >"$kernel/held"
        sleep 0.05
    done
}

# listed FILE ADDRESS
listed() {
    [ -e "$1" ] && grep -Fqx -e "$2" "$1"
}

# insert FILE ADDRESS
insert() {
    listed "$1" "$2" || printf '%s\n' "$2" >>"$1"
}

# remove FILE ADDRESS
remove() {
    grep -Fvx -e "$2" "$1" >"$kernel/new.$$"
    mv "$kernel/new.$$" "$1"
}

table_names() {
    for path in "$kernel"/table.*; do
        [ ! -e "$path" ] || echo "${path##*/table.}"
    done
}

# in_order FILE
# As a radix tree lists its entries: IPv4 first, and by number.
in_order() {
    # On a slow machine, sorting a large table would outlast the filter's deadline for a tool.
    if [ "$(grep -c '' "$1")" -gt 1000 ]; then
        cat "$1"
    else
        awk -v with_keys=1 -f "$kernel/address.awk" "$1" | LC_ALL=C sort | cut -f 2
    fi
}

# number_within TEXT LOWEST HIGHEST
number_within() {
    case $1 in '' | *[!0-9]*) return 1 ;; esac
    [ "$1" -ge "$2" ] && [ "$1" -le "$3" ]
}

# require_addresses STATUS WORD...
# The real tools would look anything else up in the DNS.
require_addresses() {
    status=$1
    shift
    fault=$(printf '%s\n' "$@" | awk -f "$kernel/address.awk") || misuse "$status" "$fault"
}
