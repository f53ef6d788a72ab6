#!/bin/busybox sh
# shellcheck shell=dash
# The guest's init. It gets $port from the kernel's command line. When it prints "KILL n", the
# test kills the server and starts it again.
set -eu
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
trap 'echo "guest ended with status $?"; poweroff -f' EXIT
while read -r module; do insmod "/modules/$module.ko"; done </modules/order
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0

# QEMU maps this address to the host's loopback.
portal=10.0.2.2:${port:?}
target=iqn.2026-12.io.hotplate:disk0
mkdir -p /etc/iscsi /run/lock/iscsi /var/run
echo 'root:x:0:0::/:/bin/sh' >/etc/passwd
echo InitiatorName=iqn.2026-12.example:guest >/etc/iscsi/initiatorname.iscsi
for scope in node.session discovery.sendtargets; do
    cat <<END
$scope.auth.authmethod = CHAP
$scope.auth.username = host
$scope.auth.password = the-hosts-secret
$scope.auth.username_in = array
$scope.auth.password_in = the-array-secret
END
done >/etc/iscsi/iscsid.conf
cat >>/etc/iscsi/iscsid.conf <<END
node.session.auth.chap_algs = SHA256
node.conn[0].iscsi.HeaderDigest = CRC32C
node.conn[0].iscsi.DataDigest = CRC32C
END
iscsid --foreground &
until iscsiadm -m session 2>&1 | grep -q 'No active sessions'; do sleep 0.1; done
iscsiadm -m discovery -t sendtargets -p "$portal" -o nonpersistent | grep "$target"
iscsiadm -m node -T "$target" -p "$portal,1" -o new
iscsiadm -m node -T "$target" -p "$portal,1" --login
until [ -b /dev/sda ]; do sleep 0.1; done

connection() { cat /sys/class/iscsi_connection/*/local_port 2>/dev/null; }
has_reconnected() { now=$(connection) && [ "$now" != "$before" ]; }
files=0
write_file() {
    files=$((files + 1))
    head -c $((files % 7 * 300000 + files)) /dev/urandom >/file
    cp /file /mnt/$files
    echo "$(md5sum </file | cut -d ' ' -f 1)  /mnt/$files" >>/sums
}

# By its path, or the shell would run its own.
/bin/mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 /dev/sda
mount -t ext4 -o errors=remount-ro /dev/sda /mnt
while [ $files -lt 28 ]; do write_file; done

# With the write cache on, what is flushed must survive.
fsfreeze --freeze /mnt
before=$(connection)
echo 'KILL 1'
until has_reconnected; do sleep 0.1; done
fsfreeze --unfreeze /mnt

# With it off, so must everything, in the middle of writing.
before=$(connection)
write_file
# Acknowledged and not flushed, and the kernel keeps no copy that it could write again.
dd if=/file of=/mnt/direct bs=4096 count=16 oflag=direct
echo "$(head -c 65536 /file | md5sum | cut -d ' ' -f 1)  /mnt/direct" >/direct-sum
echo 'KILL 2'
until has_reconnected; do
    # Overwrites the last few files, so that the disk cannot fill up however long this takes.
    if [ $files -ge 42 ]; then
        files=35
        sed -i '36,$d' /sums
    fi
    write_file
    sync
done

yes 'to be trimmed' | head -c 4000000 >/mnt/doomed
sync
rm /mnt/doomed
sync
fstrim -v /mnt

umount /mnt
echo 3 >/proc/sys/vm/drop_caches
e2fsck -f -n /dev/sda
mount -t ext4 -o ro /dev/sda /mnt
cat /direct-sum >>/sums
md5sum -c /sums
umount /mnt
iscsiadm -m node --logout
echo "verified $(wc -l </sums) files"
