#!/bin/sh
# The sets and rules for burst.conf. Run it once at each boot.
# The packets that it logs reach syslog through ulogd.
set -eu

# chains IPTABLES SET FAMILY PREFIX_LENGTH
chains() {
    iptables=$1 set=$2 family=$3 prefix_length=$4
    ipset -exist create "$set" hash:net family "$family" timeout 120
    for chain in burst-in burst-out burst-drop; do
        "$iptables" -w -N "$chain"
    done

    # Each line restarts the ban. The limit is for each sender, so that one flood hides no other.
    "$iptables" -w -A burst-drop -m hashlimit --hashlimit-name "$set" --hashlimit-mode srcip \
        --hashlimit-srcmask "$prefix_length" --hashlimit-upto 1/second --hashlimit-burst 1 \
        -j NFLOG --nflog-group 0 --nflog-prefix burst-banned:
    "$iptables" -w -A burst-drop -j DROP

    # The fourth SYN is let in before rlockout hears of it, so open connections are dropped too.
    "$iptables" -w -A burst-in -m set --match-set "$set" src -j burst-drop
    "$iptables" -w -A burst-in -p tcp --dport 22 --syn -m conntrack --ctstate NEW \
        -j NFLOG --nflog-group 0 --nflog-prefix burst-new:

    # The reset frees the local process at once, where a drop would leave it waiting.
    "$iptables" -w -A burst-out -p tcp -m set --match-set "$set" dst -j REJECT --reject-with tcp-reset
    "$iptables" -w -A burst-out -m set --match-set "$set" dst -j REJECT

    # Those resets come in on lo under the banned address, and must be neither dropped nor logged.
    "$iptables" -w -I INPUT ! -i lo -j burst-in
    "$iptables" -w -I OUTPUT -j burst-out
}

chains iptables burst inet 32
chains ip6tables burst6 inet6 64

# Neighbour discovery is no attack, and a router in a banned /64 has to stay reachable.
for type in neighbour-solicitation neighbour-advertisement; do
    ip6tables -w -I burst-in -p ipv6-icmp --icmpv6-type "$type" -j RETURN
    ip6tables -w -I burst-out -p ipv6-icmp --icmpv6-type "$type" -j RETURN
done
