"""Vaults made through the library, with a cheap Argon2id cost."""

import os

from sidecar.config.model import Factors
from sidecar.vault import factors, files, layout
from sidecar.vault.credentials import Credentials
from sidecar.vault.crypto import Cost
from sidecar.vault.editing import edit_vault
from sidecar.vault.vault import Vault

PASSPHRASE = "quartz-lantern-Zebu-41-fjord"
CHEAP = Cost(memory_kib=64, passes=1)


def write_private(path, content):
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return path


def add_passphrase(vault, passphrase, cost=CHEAP):
    return vault.add_envelope(
        factors.enroll(vault.vault_id, "passphrase", [passphrase.encode()], cost), "test"
    )


def make_vault(path, secrets, passphrase=PASSPHRASE, cost=CHEAP):
    vault = Vault.create()
    add_passphrase(vault, passphrase, cost)
    for name, value in secrets.items():
        vault.put(name, value)
    files.create_file(str(path), vault.serialize())
    return path


def key_of(path, passphrase=PASSPHRASE):
    return factors.derive_key(layout.parse(path.read_bytes()), Credentials(Factors(), lambda _: passphrase))


def editing(path, passphrase=PASSPHRASE):
    return edit_vault(str(path), key_of(path, passphrase))


def put(path, secrets):
    with editing(path) as vault:
        for name, value in secrets.items():
            vault.put(name, value)


def swap_in(path, content):
    """Replace a file by a rename, as editors and deployment tools do."""
    os.replace(write_private(path.with_name(path.name + ".next"), content), path)


def secrets_of(path, passphrase=PASSPHRASE):
    vault = Vault.open(layout.parse(path.read_bytes()), key_of(path, passphrase))
    return {name: vault.get(name) for name in vault.entries}
