#!/bin/busybox sh
# shellcheck shell=dash
# The guest's init. It reads lines of "NUMBER COMMAND" from the second serial port, and runs the
# commands side by side. As each ends, it writes "NUMBER STATUS OUTPUT" to the third, on one line.
set -eu
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
while read -r module; do insmod "/modules/$module.ko"; done </modules/order
echo 'root:x:0:0::/:/bin/sh' >/etc/passwd
ip link set lo up
for network in 0 1; do
    ip address add "10.0.$network.15/24" dev "eth$network"
    ip link set "eth$network" up
done

# It is a single write, so that answers do not mix.
answer() {
    echo "$1 $2 $(tr '\n' '\t' <"/tmp/output.$1")" >"/tmp/answer.$1"
    dd if="/tmp/answer.$1" bs=1M status=none >&3
}

run() {
    local status=0
    sh -euc ". /iscsi.sh; . /files.sh; $2" </dev/null >"/tmp/output.$1" 2>&1 || status=$?
    answer "$1" $status
}

exec </dev/ttyS1 3>/dev/ttyS2
stty raw -echo
stty raw <&3
echo ready >&3
# busybox's read drops what it has if a child ends meanwhile. So the commands are made orphans,
# and the loop is not the process that adopts them.
(while read -r number command; do (run "$number" "$command" &); done)
