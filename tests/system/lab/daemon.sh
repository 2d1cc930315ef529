#!/bin/sh
# Stands in for FreeBSD's "daemon -c -f COMMAND".
[ "$1 $2" = "-c -f" ] || exit 1
shift 2
cd / && exec setsid --fork "$@" </dev/null >/dev/null 2>&1
