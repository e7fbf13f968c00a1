#!/bin/sh
# Run a command, as root, with an Open vSwitch and a network of its own: private_ovs.sh COMMAND...
# It cannot disturb the machine's own, and all that it has started ends with it.
set -eu
[ $$ = 1 ] || exec unshare --net --mount --pid --fork --mount-proc --kill-child sh "$0" "$@"

export PATH="$PATH:/usr/sbin:/sbin"
export OVS_RUNDIR=/run/ovs OVS_DBDIR=/run/ovs OVS_LOGDIR=/run/ovs OVS_SYSCONFDIR=/run/ovs
mount -t tmpfs tmpfs /run
mount -t sysfs sysfs /sys
# Mininet would raise these limits for the whole machine.
mount --bind -o ro /proc/sys/fs /proc/sys/fs
mount --bind -o ro /proc/sys/kernel /proc/sys/kernel
ip link set lo up
mkdir /run/ovs
ovsdb-tool create
daemon="-vconsole:off -vsyslog:off --pidfile --detach --log-file"
ovsdb-server --remote=punix:/run/ovs/db.sock $daemon
ovs-vsctl --no-wait init
nice -n -15 ovs-vswitchd $daemon
"$@"
