"""devboy's envelopes: how each factor becomes a wrapping key."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

from sidecar.errors import FactorUnavailable, Unsupported, WrongCredential
from sidecar.formats import dvb_layout, sealed
from sidecar.formats.dvb_layout import WHAT, Envelope, UnverifiedVault
from sidecar.vault import crypto
from sidecar.vault.credentials import Credentials
from sidecar.vault.store import UnlockKey

KEYCHAIN_SERVICE = "devboy-tools"
_MACHINE_ID_FILES = ("/etc/machine-id", "/var/lib/dbus/machine-id")


def derive_key(parsed: UnverifiedVault, credentials: Credentials) -> UnlockKey:
    kind = credentials.factors.method
    envelope = parsed.envelopes.get(kind)
    if envelope is None:
        raise FactorUnavailable(
            f"{WHAT} has no {kind} envelope", f"it opens by: {', '.join(parsed.envelopes) or 'nothing known'}"
        )
    if kind == "passphrase":
        return UnlockKey(kind, _passphrase_key(envelope, credentials), envelope.id)
    if kind == "recovery":
        from sidecar.vault import recovery

        key = recovery_key(recovery.canonical_phrase(credentials.recovery_phrase), envelope.salt)
    elif kind == "keyfile":
        key = _hkdf(credentials.keyfile, envelope.salt + _machine_binding(envelope), "keyfile")
    else:
        key = sealed.key_from_keychain(KEYCHAIN_SERVICE, envelope.keychain_account or "")
    if unwrap(envelope, key) is not None:
        return UnlockKey(kind, key, envelope.id)
    if envelope.machine_binding:
        raise WrongCredential(
            f"wrong key file for {WHAT}, or the envelope is bound to another machine",
            "set DEVBOY_MACHINE_ID to the id of the machine that made it, as a container has another",
        )
    raise sealed.wrong({"recovery": "recovery phrase", "keyfile": "key file"}.get(kind, "keychain key"), WHAT)


def recovery_key(phrase: str, salt: bytes) -> bytes:
    from mnemonic import Mnemonic

    return _hkdf(Mnemonic.to_seed(phrase), salt, "recovery")


def wrap(kind: str, wrapping_key: bytes, vault_key: bytes) -> str:
    return dvb_layout.encode_base64(crypto.encrypt(wrapping_key, vault_key, _binding(kind)))


def unwrap(envelope: Envelope, wrapping_key: bytes) -> bytes | None:
    return try_decrypt(wrapping_key, envelope.sealed_key, _binding(envelope.kind))


def try_decrypt(key: bytes, box: bytes, bound_to: bytes) -> bytes | None:
    try:
        return crypto.decrypt(key, box, bound_to)
    except crypto.BadCiphertext:
        return None


def _binding(kind: str) -> bytes:
    return f"devboy-vault-envelope:{kind}:v1".encode()


def _passphrase_key(envelope: Envelope, credentials: Credentials) -> bytes:
    if (params := envelope.argon2_params) is None:
        raise sealed.damaged(WHAT, "its passphrase envelope has no cost")
    cost = crypto.Cost(params.m, params.t, params.p)
    cost.check()

    def attempt(password: bytes) -> bytes | None:
        key = crypto.argon2id(password, envelope.salt, cost)
        return None if unwrap(envelope, key) is None else key

    return sealed.with_passphrase(credentials, attempt, WHAT)


def _hkdf(material: bytes, salt: bytes, kind: str) -> bytes:
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(SHA256(), crypto.KEY_BYTES, salt, f"devboy-vault-{kind}-key-v1".encode()).derive(material)


def _machine_binding(envelope: Envelope) -> bytes:
    if envelope.machine_binding is None:
        return b""
    if envelope.machine_binding != "machine-v1":
        raise Unsupported(f"the key file envelope of {WHAT} has an unknown binding", "use another factor")
    return hashlib.sha256(b"devboy-machine-fingerprint-v1\0" + _machine_id()).digest()


def _machine_id() -> bytes:
    if given := os.environb.get(b"DEVBOY_MACHINE_ID", b"").strip():
        return given
    for path in _MACHINE_ID_FILES:
        with contextlib.suppress(OSError):
            if stored := Path(path).read_bytes().strip():
                return stored
    if sys.platform == "darwin":
        command = ["/usr/sbin/ioreg", "-rd1", "-c", "IOPlatformExpertDevice"]
        listing = subprocess.run(command, capture_output=True, check=False).stdout
        if match := re.search(rb'"IOPlatformUUID" = "([^"]+)"', listing):
            return match[1]
    raise FactorUnavailable(
        f"the key file envelope of {WHAT} is bound to a machine, and this one has no id",
        "set DEVBOY_MACHINE_ID to the id of the machine that made it",
    )
