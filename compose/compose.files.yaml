# hushfs with no FUSE and no privilege, for Docker Desktop and rootless engines:
#   docker compose -f compose.files.yaml up
# The secrets are plain files on a tmpfs volume, so opens are not audited and there is no idle lock.

x-app: &app
  image: ${APP_IMAGE:-debian:bookworm-slim}
  command: [sh, /demo/app.sh]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  network_mode: none
  volumes:
    - secrets:/secrets:ro
    - ./demo:/demo:ro
  depends_on:
    hushfs:
      condition: service_healthy

x-hushfs: &hushfs
  build:
    context: ..
    args: [BASE_IMAGE]
  read_only: true
  tmpfs: [/run/hushfs]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  hushfs:
    <<: *hushfs
    image: hushfs:local
    command: [serve, /secrets, --mode, files]
    environment:
      HUSHFS_CONFIG: /etc/hushfs/hushfs.toml
    restart: unless-stopped
    user: "65532:65532"
    mem_limit: 256m
    volumes:
      # Without nocopy, Docker gives the empty volume the owner of the image's /secrets.
      - secrets:/secrets:nocopy
      # Directories, not files: a bound file never shows the one that replaces it.
      - ./vault:/vault:ro
      - ./config:/etc/hushfs:ro
      - key:/run/hushfs-key:ro
    healthcheck:
      test: [CMD, hushfs, status, --check]
      interval: 5s
      timeout: 10s
      start_period: 60s
    depends_on:
      admin:
        condition: service_healthy

  web:
    <<: *app
    user: "1001:1001"

  worker:
    <<: *app
    user: "1002:1002"

  # Creates the demo vault, and is a place to change it.
  admin:
    <<: *hushfs
    # A tag of its own, as two builds of one tag can collide.
    image: hushfs:demo-admin
    entrypoint: [sh, /demo/admin.sh]
    environment:
      HUSHFS_VAULT: /vault/demo.vault
      HUSHFS_PASSPHRASE_FILE: /run/hushfs-key/passphrase
      SIDECAR_ID: "65532"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    volumes:
      - ./vault:/vault
      - ./demo:/demo:ro
      - key:/run/hushfs-key
    healthcheck:
      test: [CMD, test, -e, /run/hushfs-key/passphrase]
      interval: 2s
      start_period: 60s

volumes:
  key:
    driver_opts: {type: tmpfs, device: tmpfs, o: "size=1m,mode=0755"}
  secrets:
    driver_opts: {type: tmpfs, device: tmpfs, o: "size=64m,mode=0755,uid=65532,gid=65532"}
