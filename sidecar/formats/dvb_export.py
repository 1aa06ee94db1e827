"""Writing a devboy vault of version 1, the one that its releases read."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec
import tomli_w

from sidecar.formats import dvb_keys, dvb_layout, found
from sidecar.formats.dvb_layout import NONCE_BYTES, SALT_BYTES, SEGMENT, Entry, Envelope, encode_base64
from sidecar.formats.found import Secret
from sidecar.vault import crypto
from sidecar.vault.crypto import DEFAULT_COST, Cost

_PATH = re.compile(rf"{SEGMENT}(?:/{SEGMENT}){{2,}}")


def check(secrets: list[Secret]) -> None:
    for secret in secrets:
        if not _PATH.fullmatch(secret.name):
            raise found.cannot_hold(
                "devboy",
                secret.name,
                "its paths have three or more parts of a-z, 0-9 and -, each starting with a letter",
                "add parts with --prefix, rename it with `hushfs mv`, or leave it out with --only",
            )
        found.as_text(secret.name, secret.value, "devboy")


def dump(secrets: list[Secret], passphrase: str, recovery_phrase: str, cost: Cost = DEFAULT_COST) -> bytes:
    check(secrets)
    vault_key = os.urandom(crypto.KEY_BYTES)
    salt, bip39_salt = os.urandom(SALT_BYTES), os.urandom(SALT_BYTES)
    by_passphrase = dvb_keys.wrap("passphrase", crypto.argon2id(passphrase.encode(), salt, cost), vault_key)
    by_phrase = dvb_keys.wrap("recovery", dvb_keys.recovery_key(recovery_phrase, bip39_salt), vault_key)
    envelopes = [
        Envelope(
            kind="passphrase",
            argon2_salt=encode_base64(salt),
            wrapped_key=by_passphrase,
            argon2_params=dvb_layout.Argon2Params(*cost),
        ),
        Envelope(kind="recovery", bip39_salt=encode_base64(bip39_salt), wrapped_key=by_phrase),
    ]
    entries, blobs = [], bytearray()
    for secret in secrets:
        box = crypto.encrypt(vault_key, secret.value, secret.name.encode())
        entries.append(_entry(secret, box[:NONCE_BYTES], len(blobs), len(box) - NONCE_BYTES))
        blobs += box[NONCE_BYTES:]
    sections = ((_tables("envelope", envelopes), 4), (_tables("entry", entries), 4), (bytes(blobs), 8))
    header = dvb_layout.HEADER.pack(dvb_layout.MAGIC, 1, *cost, SALT_BYTES, salt)
    return header + b"".join(len(section).to_bytes(width, "little") + section for section, width in sections)


def _entry(secret: Secret, nonce: bytes, offset: int, length: int) -> Entry:
    meta = secret.meta
    rotated = datetime.fromtimestamp(secret.modified, UTC).date().isoformat() if secret.modified else None
    return Entry(
        secret.name,
        encode_base64(nonce),
        offset,
        length,
        description=meta.description,
        retrieval_url=meta.retrieval_url,
        expires_at=meta.expires,
        last_rotated_at=rotated,
        pattern_id=meta.pattern_id,
    )


def _tables(name: str, rows: Sequence[Envelope | Entry]) -> bytes:
    """An array of tables in devboy's own spelling: left to itself, tomli-w would write short ones inline."""
    texts = (tomli_w.dumps({name: msgspec.to_builtins(row)}) for row in rows)
    return "\n".join(text.replace(f"[{name}]", f"[[{name}]]", 1) for text in texts).encode()
