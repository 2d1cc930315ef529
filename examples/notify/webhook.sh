#!/bin/sh
# Posts each block and unblock as JSON. It needs curl. In rlockout.conf:
#   NOTIFY "/usr/local/share/examples/rlockout/notify/webhook.sh /etc/rlockout.webhook"
# A webhook's URL is a secret, and any user can read a command line. So it goes into that file, of
# mode 600, with any other option of curl's:
#   url = "https://chat.example.org/hooks/SECRET"
set -eu

if [ $# -ne 5 ]; then
    echo "usage: webhook.sh CURL-CONFIG block|unblock ADDRESS SECONDS|- RULE" >&2
    exit 64
fi
options=$1 action=$2 address=$3 seconds=$4 rule=$5
host=$(uname -n)
length=" for $seconds seconds"
[ "$seconds" != - ] || length='' seconds=null

# Nothing needs escaping: a rule's title holds no quote or backslash. Chat servers show "text".
# rlockout ends the command after 10 seconds. curl gives up before that, and says why.
printf '{"text":"%s","host":"%s","action":"%s","address":"%s","seconds":%s,"rule":"%s"}' \
    "$host ${action}ed $address$length ($rule)" "$host" "$action" "$address" "$seconds" "$rule" |
    curl --disable --silent --show-error --fail --max-time 8 --output /dev/null \
        --header 'Content-Type: application/json' --data-binary @- --config "$options"
