#!/busybox sh
# The first process of the virtual machine that kernel-tests.sh starts. It runs /job on a
# writable copy of the host's files, reports the exit code on the second serial port, and ends.
set -e
/busybox mkdir /bin /host /changes /new-root
/busybox --install -s /bin
for module in /modules/*; do
    insmod "$module"
done

mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t tmpfs changes /changes
mkdir /changes/files /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/files,workdir=/changes/work root /new-root

cd /new-root
mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
echo '+cpu +memory' >sys/fs/cgroup/cgroup.subtree_control
mount -t tmpfs run run
mount -t devtmpfs dev dev
mkdir -p dev/pts dev/shm usr/lib/modules
mount -t devpts devpts dev/pts
mount -t tmpfs shm dev/shm
mount -o bind "/host$(cat /kernel-folder)/lib/modules" usr/lib/modules
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
ip link set lo up
cp /job /busybox run/

# Not chroot: the kernel must find modprobe at its root, and allows no user namespace in a chroot.
exec switch_root . /bin/sh -c \
    'sh /run/job </dev/null; echo $? >/dev/ttyS1; exec /run/busybox poweroff -f'
