#!/bin/sh
# Run tests on Open vSwitch's kernel datapath, in a virtual machine: VENV [PYTEST ARGUMENT...]
#
# QEMU emulates a machine without a network, which sees this one's files and cannot change them.
# Its kernel is the distribution's, unpacked beside VENV and not installed. KERNEL_PACKAGE chooses
# another. virtme-ng would need udev and a recent virtiofsd, which containers and Debian 12 lack.
set -eu
PATH="$PATH:/usr/sbin:/sbin"
venv=$(realpath "$1")
shift
[ $# -gt 0 ] || set -- \
    tests/testbed/test_shaping.py tests/testbed/test_probes.py tests/testbed/test_inventory.py \
    tests/testbed/test_cgroups.py \
    tests/controller/openflow/test_steering.py tests/controller/openflow/test_isolation.py \
    tests/controller/openflow/test_own_network.py tests/controller/openflow/test_function*.py

fail() {
    echo "$1" >&2
    exit 1
}

choose_package() {
    for name in linux-image-6.12-amd64 linux-image-amd64 linux-image-generic; do
        if apt-cache show "$name" 2>/dev/null | grep -q '^Version'; then
            echo "$name"
            return
        fi
    done
    fail "apt knows no kernel: run 'sudo apt-get update', or set KERNEL_PACKAGE"
}

fetch_kernel() (
    echo "Fetching $package" >&2
    rm -rf "$kernel.new"
    mkdir -p "$kernel.new"
    cd "$kernel.new"
    apt-cache depends --recurse --important "$package" |
        grep -E '^linux-(image|binary|modules)-[0-9]' |
        xargs apt-get -qq -o APT::Sandbox::User="$(id -un)" download busybox-static
    for archive in *.deb; do
        dpkg --extract "$archive" .
        rm "$archive"
    done
    [ -d lib ] || ln -s usr/lib lib
    depmod --basedir . "$(ls lib/modules)"
    mv "$kernel.new" "$kernel"
)

# What the kernel needs in order to reach the host's files, in the order of loading.
copy_boot_modules() {
    modprobe --dirname "$kernel" --set-version "$version" --all --show-depends \
        virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print NR + 100, $2 }' |
        while read -r order file; do
            case "$file" in
            *.xz) xz --decompress ;;
            *.zst) zstd --decompress ;;
            *) cat ;;
            esac <"$file" >"$1/$order.ko"
        done
}

quoted() {
    "$venv/bin/python" -c 'import shlex, sys; print(shlex.join(sys.argv[1:]))' "$@"
}

[ "$(uname -m)" = x86_64 ] || fail "the kernel tests need an x86-64 machine"
package=${KERNEL_PACKAGE:-$(choose_package)}
kernel=$(realpath -m "$venv-kernel/$package")
[ -d "$kernel" ] || fetch_kernel
version=$(ls "$kernel/lib/modules")

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
boot="$scratch/boot"
mkdir -p "$boot/modules"
copy_boot_modules "$boot/modules"
cp "$(find "$kernel" -path '*bin/busybox' -type f)" "$boot/busybox"
install "$(dirname "$0")/kernel-init.sh" "$boot/init"
echo "$kernel" >"$boot/kernel-folder"
# Compiling the solvers would take an emulated processor far longer than running them uncompiled.
cat >"$boot/job" <<END
export PATH=/usr/local/bin:/usr/bin:/usr/sbin HOME=/root LANG=C.UTF-8
export CI=true TOLLWAY_KERNEL_TESTS=1 NUMBA_DISABLE_JIT=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
modprobe tun
cd $(quoted "$PWD") && $(quoted "$venv/bin/python" -m pytest -p no:cacheprovider -p pytest_timeout --timeout 1200 "$@") 2>&1
END
(cd "$boot" && find . | ./busybox cpio -o -H newc 2>/dev/null) >"$scratch/initrd"

echo "Booting Linux $version" >&2
qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem -smp 2 -m 3G -nodefaults -no-reboot \
    -display none -serial stdio -serial "file:$scratch/status" \
    -kernel "$kernel/boot/vmlinuz-$version" -initrd "$scratch/initrd" \
    -append "console=ttyS0 loglevel=1 panic=-1 mitigations=off TERM=dumb" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null
status=$(tr -cd 0-9 <"$scratch/status")
[ -n "$status" ] || fail "the virtual machine stopped before the tests had ended"
exit "$status"
