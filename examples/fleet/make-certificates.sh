#!/bin/sh
# make-certificates.sh FOLDER NAME...: a key and a certificate for each machine, in FOLDER/NAME.
# The first run also makes the fleet's authority. Run it again to add a machine or to renew one.
# Whoever has FOLDER/ca.key can pose as the collector, so keep it off the fleet. Needs GnuTLS's certtool.
set -eu

if [ $# -lt 2 ]; then
    echo "usage: $0 FOLDER NAME..." >&2
    exit 64
fi
folder=$1
shift
for name; do
    case $name in
    '' | [.-]* | *[!A-Za-z0-9.-]*)
        echo "$0: not a host name: $name" >&2
        exit 64
        ;;
    esac
done

umask 077
mkdir -p "$folder"
cd "$folder"

# certtool chatters on stderr even when all is well.
quiet_certtool() {
    words=$(certtool "$@" 2>&1) || {
        echo "$words" >&2
        exit 1
    }
}

new_key() {
    quiet_certtool --generate-privkey --key-type ecdsa --outfile "$1"
}

trap 'rm -f template' EXIT

if [ ! -e ca.pem ]; then
    new_key ca.key
    printf '%s\n' 'cn = "rlockout fleet"' 'expiration_days = 7300' ca cert_signing_key >template
    quiet_certtool --generate-self-signed --load-privkey ca.key --template template --outfile ca.pem
fi

for name; do
    mkdir -p "$name"
    new_key "$name/key.pem"
    # Every machine both connects and listens.
    printf '%s\n' "cn = \"$name\"" "dns_name = \"$name\"" 'expiration_days = 3650' \
        signing_key tls_www_client tls_www_server >template
    quiet_certtool --generate-certificate --load-privkey "$name/key.pem" --template template \
        --load-ca-certificate ca.pem --load-ca-privkey ca.key --outfile "$name/cert.pem"
    cp ca.pem "$name"
    echo "copy $folder/$name to $name:/etc/rlockout/tls"
done
