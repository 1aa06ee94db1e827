#!/usr/bin/env bash
# Creates a vault, mounts it, and shows a read, a denied read, the lock and the metrics. It leaves nothing behind.
set -euo pipefail
PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH"

work=$(mktemp -d /dev/shm/hushfs-demo.XXXXXX)
trap 'if [ -n "${daemon:-}" ]; then kill "$daemon"; wait "$daemon"; fi; rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
cd "$work"
unset HUSHFS_CONFIG
export HUSHFS_VAULT=$work/demo.vault HUSHFS_SOCKET=$work/run/control.sock HUSHFS_PASSPHRASE_FILE=$work/passphrase
export XDG_STATE_HOME=$work/state

say() { printf '\n# %s\n' "$1"; }
show() { printf '$ %s\n' "$1"; eval "$1"; }
refused() { if show "$1" 2>&1; then echo "That should have been refused." >&2; exit 1; fi; }
as_uid() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }

say "Create a vault, and store a secret"
(umask 077 && head -c 24 /dev/urandom | base64 >passphrase)
show "hushfs init >recovery-phrase"
show "printf s3cret | hushfs set db/password"

say "Serve it, to uid 999 alone"
printf '[[rule]]\npath = "db/**"\nuid = [999]\naccess = ["list", "read"]\n' >hushfs.toml
show "cat hushfs.toml"
show "hushfs serve secrets --config hushfs.toml --audit-log audit.log --metrics 127.0.0.1:0 &"
daemon=$!
show "hushfs wait"

say "A read"
show "as_uid 999 cat secrets/db/password; echo"

say "A denied read: not even root gets in for free"
refused "cat secrets/db/password"

say "The lock"
show "hushfs lock"
refused "as_uid 999 cat secrets/db/password"
show "hushfs status"

say "Who read what"
show "sed 's/\"prev\":\"[0-9a-f]*\",//' audit.log"

say "The metrics"
address=$(hushfs status --json | sed -n 's/.*"metrics": "\(.*\)".*/\1/p')
show "curl -sS --noproxy '*' http://$address/metrics | grep -E '^hushfs_(locked|opens_total)'"
