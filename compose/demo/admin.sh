#!/bin/sh
# Creates the demo vault, with a random passphrase that exists only on tmpfs.
# Then it stays up: Docker empties a tmpfs volume as soon as no container has it mounted.
set -eu
trap 'exit 0' TERM INT

if [ ! -e "$HUSHFS_VAULT" ] || [ ! -e "$HUSHFS_PASSPHRASE_FILE" ]; then
  if [ -e "$HUSHFS_VAULT" ]; then
    kept="$HUSHFS_VAULT.$(date -u +%Y%m%dT%H%M%SZ)"
    mv "$HUSHFS_VAULT" "$kept"
    echo "The last demo vault's passphrase is gone from the tmpfs. That vault is now $kept."
  fi
  # The passphrase gets its name last, so that a run that is cut short starts over.
  new="$HUSHFS_PASSPHRASE_FILE.new"
  rm -f "$HUSHFS_PASSPHRASE_FILE" "$new"
  (umask 077 && head -c 24 /dev/urandom | base64 >"$new")
  # What `init` prints is the recovery phrase, which has no place in a container's log.
  hushfs init --passphrase-file "$new" >/dev/null
  hushfs set web/token --generate --passphrase-file "$new"
  hushfs set worker/token --generate --passphrase-file "$new"
  # The vault belongs to whoever owns the checkout. The sidecar reads it through its group.
  chown "$(stat -c %u "$(dirname "$HUSHFS_VAULT")"):$SIDECAR_ID" "$HUSHFS_VAULT"
  chmod 0640 "$HUSHFS_VAULT"
  chown "$SIDECAR_ID" "$new"
  mv "$new" "$HUSHFS_PASSPHRASE_FILE"
fi

sleep infinity &
wait
