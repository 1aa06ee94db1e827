#!/bin/sh
# Stands in for an application. It says which secrets it can read, whenever that changes.
trap 'exit 0' TERM INT

last=
while :; do
  now=$(for secret in /secrets/web/token /secrets/worker/token; do
    if problem=$(cat "$secret" 2>&1 >/dev/null); then
      echo "uid $(id -u) reads $secret"
    else
      echo "uid $(id -u) cannot read $secret: ${problem##*: }"
    fi
  done)
  [ "$now" = "$last" ] || echo "$now"
  last=$now
  sleep 30 &
  wait
done
