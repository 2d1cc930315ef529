#!/bin/sh
# The sets and rules for "rlockout -ipset lockout". Run it once at each boot.
set -eu

# A rule can name only a set that exists, and rlockout may not have started yet.
ipset -exist create lockout hash:net family inet timeout 86400
ipset -exist create lockout6 hash:net family inet6 timeout 86400

# Only new connections are dropped, so whoever mistypes keeps the shell that can undo the block.
iptables -I INPUT -p tcp --syn -m set --match-set lockout src -j DROP
ip6tables -I INPUT -p tcp --syn -m set --match-set lockout6 src -j DROP

# Ports that Docker or Podman publishes are forwarded, and never pass INPUT. Both put rules that
# accept them first in the filter table whenever they start, but the mangle table comes before it.
iptables -t mangle -I FORWARD -p tcp -m conntrack --ctstate DNAT -m conntrack --ctstate NEW \
    -m set --match-set lockout src -j DROP
ip6tables -t mangle -I FORWARD -p tcp -m conntrack --ctstate DNAT -m conntrack --ctstate NEW \
    -m set --match-set lockout6 src -j DROP
