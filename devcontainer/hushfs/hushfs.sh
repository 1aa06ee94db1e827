#!/usr/bin/env bash
# The `hushfs` on PATH. It sets the defaults itself, as sudo drops the container's environment.
source /usr/local/share/hushfs/options
export HUSHFS_SOCKET=${HUSHFS_SOCKET:-/run/hushfs/control/socket} HUSHFS_VAULT=${HUSHFS_VAULT:-$vault}
[ -z "$config" ] || export HUSHFS_CONFIG=${HUSHFS_CONFIG:-$config}
exec /opt/hushfs/bin/hushfs "$@"
