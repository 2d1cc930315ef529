#!/bin/sh
# The sets and rules for "rlockout -ipset lockout". Run it at each boot, before or after rlockout
# starts. It adds only what is missing. A block shuts every TCP port.
set -eu

# create_set NAME FAMILY: as rlockout would. It may do so at the same moment, hence -exist.
create_set() {
    ipset list -name "$1" >/dev/null 2>&1 ||
        ipset -exist create "$1" hash:net family "$2" maxelem 200000 timeout 86400
}

# insert_rule PROGRAM TABLE CHAIN RULE...
insert_rule() {
    program=$1 table=$2
    shift 2
    "$program" -w -t "$table" -C "$@" 2>/dev/null || "$program" -w -t "$table" -I "$@"
}

# protect PROGRAM SET
protect() {
    # Only new connections are dropped, so whoever mistypes keeps the shell that can undo the block.
    insert_rule "$1" filter INPUT -p tcp --syn -m set --match-set "$2" src -j DROP

    # Ports that Docker or Podman publishes are forwarded, and never pass INPUT. Both put rules that
    # accept them first in the filter table whenever they start, but the mangle table comes before it.
    insert_rule "$1" mangle FORWARD -p tcp -m conntrack --ctstate DNAT -m conntrack --ctstate NEW \
        -m set --match-set "$2" src -j DROP
}

# A rule can name only a set that exists.
create_set lockout inet
create_set lockout6 inet6
protect iptables lockout
protect ip6tables lockout6
