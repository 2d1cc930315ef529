#!/bin/sh
# boot.sh NAME FOLDER RLOCKOUT: the first process of a lab host, in new namespaces.
# Gives the host its own system folders, then stays until its input ends.
set -eu
name=$1 folder=$2 rlockout=$3

if [ $$ -ne 1 ]; then
    echo "$0: not in new namespaces; these mounts would hide the machine's own files" >&2
    exit 1
fi

mkdir "$folder"
mount -t tmpfs tmpfs "$folder"
for path in /etc /usr/sbin /usr/local/sbin /var/lib /var/spool; do
    mkdir -p "$folder/upper$path" "$folder/work$path"
    mount -t overlay -o "lowerdir=$path,upperdir=$folder/upper$path,workdir=$folder/work$path" overlay "$path"
done
for path in /run /var/log /dev; do
    mount -t tmpfs -o mode=755 tmpfs "$path"
done
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/zero c 1 5
mknod -m 666 /dev/random c 1 8
mknod -m 666 /dev/urandom c 1 9
ln -s /proc/self/fd /dev/fd

# Whatever the machine itself has set up must not take part.
rm -rf /var/lib/rlockout /etc/rlockout /etc/rlockout.conf /etc/rsyslog.d/* /etc/ssh/sshd_config.d/*
install "$rlockout" /usr/local/sbin/rlockout
# The examples name the path that "make install" fills; the tests' PATH has only this one.
ln -sf /usr/local/sbin/rlockout /usr/sbin/rlockout
hostname "$name"
printf '127.0.0.1 localhost %s\n::1 localhost\n' "$name" >/etc/hosts
ip link set lo up

echo ready
# Not exec: the shell stays to reap orphans.
cat
exit
