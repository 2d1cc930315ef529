#!/bin/sh
# UNBLOCK: iptables_unblock.sh ADDRESS[/LENGTH]...
set -eu

for address; do
    case $address in
    *:*) iptables=ip6tables ;;
    *) iptables=iptables ;;
    esac
    # Status 1 says that the rule is gone already. Any other fault is left for -D to report.
    status=0
    "$iptables" -w -C offenders -s "$address" -j DROP 2>/dev/null || status=$?
    [ "$status" -eq 1 ] || "$iptables" -w -D offenders -s "$address" -j DROP
done
