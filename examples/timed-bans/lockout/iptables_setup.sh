#!/bin/sh
# The rules for lockout.conf. Run it once at each boot, before rlockout starts.
# The packets that it logs reach syslog through ulogd.
set -eu

# Ports that this host does not serve and that scanners try.
closed_ports=23,445,3389

for iptables in iptables ip6tables; do
    "$iptables" -w -N offenders
    "$iptables" -w -N closed-port

    "$iptables" -w -A closed-port -j NFLOG --nflog-group 0 --nflog-prefix closed-port:
    # A dropped SYN would be sent again, and one try would count several times.
    "$iptables" -w -A closed-port -p tcp -j REJECT --reject-with tcp-reset

    # Only new connections, so whoever mistypes keeps the shell that can undo the block.
    "$iptables" -w -I INPUT 1 -p tcp --syn -j offenders
    "$iptables" -w -I INPUT 2 -p tcp --syn -m multiport --dports "$closed_ports" -j closed-port
done
