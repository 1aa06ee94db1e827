"""The first unlock begins here, before the slow imports, so that Argon2id runs while they load."""

from __future__ import annotations

import os

from sidecar import host
from sidecar.config.model import FileSourceConfig
from sidecar.daemon.tracking import TrackedFile, signature_of
from sidecar.keeper import wire
from sidecar.keeper.process import KeeperProcess


def is_at_hand(config: FileSourceConfig) -> bool:
    """Whether a keeper can run the configured factor with nobody to ask."""
    if config.passphrase_file is None or config.keychain:
        return config.keychain or config.keyfile is not None
    found = signature_of(config.passphrase_file)
    return found is not None and found.size > 0


class HeadStart:
    def __init__(self, config: FileSourceConfig, *, strict: bool, unlock: bool) -> None:
        # Tracked from before they are read, so that no change is missed.
        self.vault = TrackedFile(config.path)
        self.passphrase = TrackedFile(config.passphrase_file) if config.passphrase_file else None
        self.spare = os.memfd_create("last-good-vault")
        self.began = host.boot_time()
        self.process = KeeperProcess(self.spare) if unlock and is_at_hand(config) else None
        if self.process:
            self.process.slow.sendall(wire.encode(wire.Open(config, strict)))
