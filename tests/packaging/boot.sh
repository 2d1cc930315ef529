#!/bin/bash
# boot.sh FOLDER: run systemd in new namespaces, on a copy-on-write view of the machine's files.
# Prints systemd's pid, then stays until its input ends.
set -euo pipefail

# The first process of the new namespaces.
boot() {
    local root=$1/root
    mkdir "$1"
    mount -t tmpfs tmpfs "$1"
    mkdir "$1"/{upper,work,root}
    mount -t overlay -o "lowerdir=/,upperdir=$1/upper,workdir=$1/work" overlay "$root"
    cd "$root"

    # Read-only, since systemd would tune the kernel that it shares with the machine.
    mount -t proc proc proc
    mount --bind -o ro proc/sys proc/sys
    mount -t sysfs -o ro sysfs sys
    mount -t cgroup2 cgroup2 sys/fs/cgroup
    for path in dev run tmp var/log; do
        mount -t tmpfs -o mode=755 tmpfs "$path"
    done
    mknod -m 666 dev/null c 1 3
    mknod -m 666 dev/zero c 1 5
    mknod -m 666 dev/full c 1 7
    mknod -m 666 dev/random c 1 8
    mknod -m 666 dev/urandom c 1 9
    mknod -m 666 dev/tty c 5 0
    mkdir dev/pts
    mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
    mknod -m 666 dev/ptmx c 5 2
    ln -s /proc/self/fd dev/fd
    pivot_root . mnt
    umount --lazy /mnt

    # Of the machine's services only journald may start, and without the kernel's log.
    # The daemons' units stay for a test to start, but nothing enables them.
    find /lib/systemd/system /etc/systemd/system -mindepth 1 -maxdepth 1 \
        ! -name ssh.service ! -name 'postfix*.service' ! -name dovecot.service ! -name nginx.service \
        ! -name 'systemd-journald.s*' ! -name systemd-journald-dev-log.socket -exec rm -r {} +
    rm -rf /{lib,etc}/systemd/system-generators /etc/init.d/*
    printf '[Journal]\nReadKMsg=no\nAudit=\nRateLimitBurst=0\n' >/etc/systemd/journald.conf
    printf '[Unit]\nWants=systemd-journald.service systemd-journald-dev-log.socket\n' \
        >/lib/systemd/system/sysinit.target
    printf '[Unit]\nRequires=sysinit.target\n' >/lib/systemd/system/multi-user.target

    # Packages behave as on an ordinary host: they start services and bring their manuals.
    rm -rf /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/* /var/lib/man-db/auto-update
    rm -rf /var/lib/rlockout /etc/rlockout.conf /usr/local/{s,}bin/rlockout
    ip link set lo up
    exec env -i container=other setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio \
        /lib/systemd/systemd --unit=multi-user.target
}

if [ $$ -eq 1 ]; then
    boot "$1"
fi

# systemd takes over the control group that it starts in, so it gets an empty one.
groups=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
group=$(mktemp -d "$groups$(sed -n 's/^0:://p' /proc/self/cgroup)/rlockout-XXXXXX")
chmod 755 "$group" # A user's own systemd has to reach its group below.
(
    echo "$BASHPID" >"$group/cgroup.procs"
    exec unshare --cgroup --net --mount --uts --ipc --pid --kill-child bash "$0" "$1"
) </dev/null >&2 &
holder=$!

halt() {
    kill -KILL "$holder" 2>/dev/null || true
    wait "$holder" 2>/dev/null || true
    while grep -q 'populated 1' "$group/cgroup.events"; do sleep 0.1; done
    find "$group" -depth -type d -delete
}
trap halt EXIT

until pgrep --parent "$holder" --exact systemd; do
    kill -0 "$holder"
    sleep 0.1
done
cat >/dev/null
