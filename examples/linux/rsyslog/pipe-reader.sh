#!/bin/sh
# pipe-reader.sh GROUP FLAG...: rlockout on the named pipe that pipe.conf writes to. Run it as root.
# GROUP is rsyslog's: syslog on Ubuntu, root on RHEL. For example: pipe-reader.sh syslog -nft lockout
set -eu
group=${1:?usage: pipe-reader.sh GROUP FLAG...}
shift
pipe=/run/rlockout.pipe

# An existing pipe is kept, since rsyslog may have it open.
[ -p "$pipe" ] || mkfifo -m 600 "$pipe"
# Whoever can write here can have any address blocked. rsyslog opens it for reading too.
chgrp "$group" "$pipe"
chmod 660 "$pipe"

# Opened for writing too, so that a restart of rsyslog is not the end of the input.
exec /usr/local/sbin/rlockout "$@" <>"$pipe"
