#!/bin/sh
# Install the Debian or Ubuntu packages that are missing:
# python | testbed | kernel | buildah | tests PLAYWRIGHT
#
# It looks for programs, not packages, and upgrades nothing. So an Open vSwitch that is already
# there, even one built from source, is neither replaced nor restarted.
set -eu
PATH="$PATH:/usr/sbin:/sbin"
as_root="sh $(dirname "$0")/as-root.sh"
missing=

need() {
    command -v "$1" >/dev/null || missing="$missing $2"
}

need_test_programs() {
    need conntrack conntrack
    need dig bind9-dnsutils
    need dnsmasq dnsmasq-base
    need haproxy haproxy
    need openssl openssl
    need sysctl procps
    need traceroute traceroute
}

need_postgres() {
    ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || need initdb postgresql
}

case "$1" in
python)
    python3 -c 'import ensurepip' 2>/dev/null || missing="python3-venv ca-certificates"
    ;;
testbed)
    need mnexec mininet
    need ovs-vswitchd openvswitch-switch
    need nft nftables
    need iptables iptables
    need ethtool ethtool
    need ip iproute2
    need ping iputils-ping
    need ifconfig net-tools
    need unshare util-linux
    need curl curl
    need tcpdump tcpdump
    ;;
kernel)
    need_test_programs
    need qemu-system-x86_64 qemu-system-x86
    need depmod kmod
    need xz xz-utils
    need zstd zstd
    ;;
buildah)
    need buildah buildah
    need debootstrap debootstrap
    need ip iproute2
    need ps procps
    need_postgres
    ;;
tests)
    need_test_programs
    need git git
    need_postgres
    need systemd-analyze systemd  # which does not become the init; systemd-sysv does that
    need cbc coinor-cbc
    if grep -qsE '^ID(_LIKE)?=.*ubuntu' /etc/os-release; then
        # Ubuntu's Chromium is a snap, which cannot read the tests' temporary folders.
        $as_root "$2" install --with-deps chromium
    else
        need chromium chromium
    fi
    ;;
esac

[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null || [ "$($as_root id -u)" != 0 ]; then
    echo "Going on without$missing: installing them needs apt-get and root." >&2
    exit 0
fi
echo "Installing$missing" >&2
$as_root apt-get update -qq
$as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_MODE=l \
    apt-get install -qq --yes --no-install-recommends --no-upgrade --no-remove $missing
