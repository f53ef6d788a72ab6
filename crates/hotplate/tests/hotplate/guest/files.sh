#!/bin/busybox sh
# shellcheck shell=dash
# The guest's commands for files on ext4. Each takes the name of a file system first. That is
# mounted on /mnt/NAME, and what it should hold is noted in memory, under /run/files/NAME.

make_file_system() {
    local name="$1" device="$2"
    mkdir -p "/mnt/$name" "/run/files/$name/sums"
    : >"/run/files/$name/written"
    # By its path, or the shell would run its own. Lazy work would send flushes of its own later.
    /bin/mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$device"
    mount -t ext4 -o errors=remount-ro "$device" "/mnt/$name"
}

# write_file NAME FILE KIB [OPERAND OF DD...] writes random bytes.
write_file() {
    local name="$1" file="$2" kib="$3"
    local source="/tmp/$name.$file"
    shift 3
    dd if=/dev/urandom of="$source" bs="${kib}k" count=1 iflag=fullblock status=none
    md5sum <"$source" >"/run/files/$name/sums/$file"
    dd if="$source" of="/mnt/$name/$file" bs=64k status=none "$@"
    rm "$source"
}

# Reads from the disk, past the page cache.
verify_file() {
    local name="$1" file="$2" expected found
    read -r expected <"/run/files/$name/sums/$file"
    found=$(set -o pipefail && dd if="/mnt/$name/$file" bs=1M iflag=direct status=none | md5sum)
    if [ "$found" != "$expected" ]; then
        echo "/mnt/$name/$file is wrong"
        return 1
    fi
}

# Writes and syncs files until it is told to stop. It replaces the oldest, so that the disk cannot
# fill up however long this takes, and verifies that first, so that no loss is covered up.
keep_writing() {
    local name="$1" count file
    count=$(wc -l <"/run/files/$name/written")
    until [ -e "/run/files/$name/stop" ]; do
        file=$((count % 16))
        if [ -e "/run/files/$name/sums/$file" ]; then
            verify_file "$name" $file
            rm "/mnt/$name/$file"
        fi
        write_file "$name" $file $((count % 7 * 40 + 4)) conv=fsync
        echo >>"/run/files/$name/written"
        count=$((count + 1))
        # The guest has one slow processor for all its work.
        sleep 0.2
    done
    rm "/run/files/$name/stop"
}

stop_writing() {
    touch "/run/files/$1/stop"
}

wait_for_more_files() {
    local written="/run/files/$1/written" goal
    goal=$(($(wc -l <"$written") + 3))
    until [ "$(wc -l <"$written")" -ge $goal ]; do sleep 0.3; done
}

# Leaves it unmounted.
check_file_system() {
    local name="$1" device="$2" sum
    grep "/mnt/$name ext4 rw," /proc/mounts
    umount "/mnt/$name"
    blockdev --flushbufs "$device"
    e2fsck -f -n "$device"
    mount -t ext4 -o ro "$device" "/mnt/$name"
    for sum in "/run/files/$name/sums"/*; do
        verify_file "$name" "${sum##*/}"
    done
    umount "/mnt/$name"
    ! dmesg | grep -w "${device##*/}" | grep -iw error
}
