#!/bin/sh
# Mails each block and unblock. It needs curl, and a mail server on this host. In rlockout.conf:
#   NOTIFY "/usr/local/share/examples/rlockout/notify/mail.sh root@localhost"
# It speaks SMTP, since mail(1) and sendmail need a setgid helper and a writable spool, and the
# systemd unit allows neither.
set -eu

if [ $# -ne 5 ]; then
    echo "usage: mail.sh RECIPIENT block|unblock ADDRESS SECONDS|- RULE" >&2
    exit 64
fi
recipient=$1 action=$2 address=$3 seconds=$4 rule=$5
host=$(uname -n)
length=
[ "$seconds" = - ] || length=" for $seconds seconds"

# rlockout ends the command after 10 seconds. curl gives up before that, and says why.
printf '%s\r\n' \
    "From: rlockout <root@$host>" \
    "To: $recipient" \
    "Date: $(LC_ALL=C date '+%a, %d %b %Y %H:%M:%S %z')" \
    "Subject: $host ${action}ed $address" \
    "Auto-Submitted: auto-generated" \
    "" \
    "$host ${action}ed $address$length." \
    "Rule: $rule" |
    curl --disable --silent --show-error --max-time 8 --noproxy '*' \
        --mail-from "root@$host" --mail-rcpt "$recipient" --upload-file - "smtp://127.0.0.1/$host"
