#!/bin/sh
# Runs a command in another root, with this project and this Deno. Only for a new mount namespace.
#
#     enter_root.sh ROOT PROJECT DENO DENO_DIR COMMAND...
set -eu
root=$1 project=$2 deno=$3 deno_dir=$4
shift 4

mount --bind "$root" "$root"
cd "$root"
mkdir -p srv/penstock var/cache/deno
touch usr/local/bin/deno
mount --bind "$project" srv/penstock
mount --bind "$deno" usr/local/bin/deno
mount --bind "$deno_dir" var/cache/deno
for place in dev proc sys; do mount --rbind "/$place" "$place"; done
mount -t tmpfs -o mode=755 run run

# Not chroot, under which the kernel refuses the user namespaces that some tests make.
pivot_root . mnt
export PATH=/usr/local/bin:/usr/bin:/usr/sbin HOME=/root DENO_DIR=/var/cache/deno LC_ALL=C.UTF-8
unset CC TMPDIR XDG_CACHE_HOME
umount --lazy /mnt
cd /srv/penstock
exec "$@"
