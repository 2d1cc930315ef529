#!/bin/sh
# BLOCK: iptables_block.sh ADDRESS[/LENGTH]...
set -eu

for address; do
    case $address in
    *:*) iptables=ip6tables ;;
    *) iptables=iptables ;;
    esac
    # A call that failed half-way is repeated, and must not add a rule twice.
    "$iptables" -w -C offenders -s "$address" -j DROP 2>/dev/null ||
        "$iptables" -w -A offenders -s "$address" -j DROP
done
