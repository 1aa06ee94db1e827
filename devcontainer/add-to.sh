#!/usr/bin/env bash
# Adds the Feature, with a wheel built from this checkout, to a project's .devcontainer directory.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
if [ $# != 1 ] || [ ! -d "$1" ]; then
  echo "usage: $0 PROJECT_DIRECTORY" >&2
  exit 2
fi
target=$1/.devcontainer

built=$(mktemp -d)
trap 'rm -rf "$built"' EXIT
"${PYTHON:-python3}" -m pip wheel --quiet --no-deps --wheel-dir "$built" "$here/.."

mkdir -p "$target/hushfs"
rm -f "$target"/hushfs/hushfs-*.whl
cp "$here"/hushfs/* "$built"/hushfs-*.whl "$target/hushfs/"
if [ -e "$target/devcontainer.json" ] || [ -e "$1/.devcontainer.json" ]; then
  echo "Your devcontainer.json is unchanged. It needs features, mounts and runArgs from $here/devcontainer.json."
else
  cp "$here/devcontainer.json" "$target/"
  echo "Created $target/devcontainer.json."
fi
