# shellcheck shell=sh disable=SC2034
# Comes before each command of a transcript.
#
# The variables are flags that keep the program away from the machine's firewall, connections and
# state. The test sets PFCTL, NPFCTL, IPFW_TOOL, SPARE and TIMEOUT.
umask 022
PF="-tool $PFCTL -state state"
NPF="-tool $NPFCTL -state state"
IPFW="-tool $IPFW_TOOL -state state"
NFT="-tool $PWD/nft -state state $SPARE"

# script NAME BODY
script() {
    printf '#!/bin/sh\n%s\n' "$2" >"$1"
    chmod 755 "$1"
}

# In place of nft: it takes every change and lists nothing. tests/system has the real one.
[ -e nft ] || script nft "{ echo \"\$*\"; cat; } >>'$PWD/sent'"

addresses_sent() {
    grep -Eo '(198\.51\.100|203\.0\.113)\.[0-9]+|2001:db8:[0-9a-f:]+' sent | sort -u
}

# guess ADDRESS [COUNT]: sshd's lines for so many wrong passwords.
guess() {
    awk -v address="$1" -v count="${2:-1}" 'BEGIN {
        while (count--) print "Mar  5 01:02:03 gate sshd[7]: Failed password for root from " address " port 7 ssh2"
    }'
}

# await COMMAND...: repeats it until it succeeds, or else ends the filter that `start` began.
await() {
    deadline=$(($(date +%s) + TIMEOUT))
    until "$@"; do
        if [ "$(date +%s)" -ge "$deadline" ]; then
            [ -e status ] || kill "$(cat pid)"
            exit 1
        fi
        sleep 0.05
    done
}

# start COMMAND...: runs a filter beside the later commands. It reads the named pipe "input", and
# its standard error is the file "errors".
start() {
    mkfifo input
    : >errors
    sleep "$((TIMEOUT * 3))" >input &
    echo $! >writer
    {
        "$@" <input 2>errors &
        echo $! >pid
        wait $!
        echo $? >status
    } >/dev/null &
    await test -s pid
}

# Ends the input of that filter, and gives its exit status.
stop() {
    kill "$(cat writer)"
    await test -s status
    return "$(cat status)"
}
