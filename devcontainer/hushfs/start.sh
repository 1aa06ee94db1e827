#!/usr/bin/env bash
# Starts the daemon, locked, each time the container starts.
source /usr/local/share/hushfs/options
log=/var/log/hushfs/daemon.log

if [ "$(id -u)" != 0 ]; then
  sudo --non-interactive "$0" || echo "hushfs: error: the container's user must be root or have sudo" >&2
else
  # The uid is looked up now, as the tools change it to the host user's after the Feature is installed.
  uid=$(id -u "$remote_user" 2>/dev/null) || uid=${remote_user%%:*}
  install -m 0644 /dev/null "$log"
  setsid --fork /usr/local/bin/hushfs serve "$mountpoint" --allow-uid "$uid" \
    --audit-log /var/log/hushfs/audit.jsonl ${idle_timeout:+--idle-timeout "$idle_timeout"} \
    </dev/null >>"$log" 2>&1
fi
exec "$@"
