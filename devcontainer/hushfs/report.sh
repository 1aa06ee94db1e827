#!/usr/bin/env bash
# Tells the user how to unlock, or why the daemon did not start.
source /usr/local/share/hushfs/options
log=/var/log/hushfs/daemon.log

for _ in {1..300}; do
  if [ "$(findmnt --noheadings --output FSTYPE --mountpoint "$mountpoint" | tail -n 1)" = fuse.hushfs ]; then
    echo "hushfs serves $mountpoint. Unlock it on the host: hushfs unlock --via 'docker exec -i -u root $HOSTNAME'"
    exit 0
  fi
  grep -s '^hushfs: error:' "$log" >&2 && exit 1
  sleep 0.2
done
echo "hushfs: error: $mountpoint is not mounted (hint: see $log, or run \`sudo hushfs doctor\`)" >&2
exit 1
