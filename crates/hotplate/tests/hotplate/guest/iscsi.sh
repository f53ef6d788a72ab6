#!/bin/busybox sh
# shellcheck shell=dash
# The guest's commands for open-iscsi. Its settings are Debian's, unless a test adds to them.

start_iscsid() {
    mkdir -p /run/lock/iscsi
    echo InitiatorName=iqn.2026-12.example:guest >/etc/iscsi/initiatorname.iscsi
    iscsid --foreground >/dev/console 2>&1 &
    until grep -q ISCSIADM /proc/net/unix; do sleep 0.1; done
}

# Makes an interface that logs in under a name of its own, as another host would.
add_initiator() {
    iscsiadm -m iface -I "$1" -o new
    iscsiadm -m iface -I "$1" -o update -n iface.initiatorname -v "iqn.2026-12.example:$1"
}

# log_in VOLUME PORTAL [INTERFACE] prints the new disk's device.
log_in() {
    local target="iqn.2026-12.io.hotplate:$1" portal="$2" interface="${3:-default}" session disk
    iscsiadm -m node -T "$target" -p "$portal,1" -I "$interface" -o new >/dev/null
    iscsiadm -m node -T "$target" -p "$portal,1" -I "$interface" --login >/dev/null
    # Sessions are numbered in the order of their logins.
    session=$(iscsiadm -m session | tr -d '[]' | cut -d ' ' -f 2 | sort -n | tail -n 1)
    until disk=$(ls "/sys/class/iscsi_session/session$session/device"/target*/*/block 2>/dev/null) &&
        blockdev --getsz "/dev/$disk" >/dev/null 2>&1; do
        sleep 0.1
    done
    echo "/dev/$disk"
}
