"""What the encrypted formats share: AES-GCM, a bounded PBKDF2, typed JSON, and trying a passphrase."""

from __future__ import annotations

import base64
import contextlib
import datetime
import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import msgspec

from sidecar.errors import (
    FactorUnavailable,
    HushfsError,
    InvalidInput,
    LimitExceeded,
    VaultDamaged,
    WrongCredential,
)
from sidecar.formats import found, json_text
from sidecar.formats.found import Secret
from sidecar.text import decode_text
from sidecar.vault.layout import MAX_TIMESTAMP

if TYPE_CHECKING:
    from sidecar.vault.credentials import Credentials

T = TypeVar("T")
MAX_PBKDF2_ITERATIONS = 10_000_000
GCM_IV_BYTES = 12
GCM_TAG_BYTES = 16
_KEY_BYTES = 32


def damaged(what: str, cause: str) -> VaultDamaged:
    return VaultDamaged(f"{what} is damaged: {cause}", "restore a backup")


def decode_json(data: bytes, shape: type[T], what: str) -> T:
    found.check_text_size(len(data))
    try:
        return msgspec.json.decode(decode_text(data, what), type=shape)
    except msgspec.ValidationError:
        raise damaged(what, "a field is missing or malformed") from None
    except (msgspec.DecodeError, InvalidInput, RecursionError, UnicodeError):
        raise damaged(what, "it is cut short or is not JSON") from None


def named_texts(plaintext: bytes, what: str) -> list[Secret]:
    """The secrets of a decrypted JSON object of strings."""
    table = json_text.parse(decode_text(plaintext, what))
    if not isinstance(table, dict) or not all(isinstance(value, str) for value in table.values()):
        raise damaged(what, "what it decrypts to is not a table of texts")
    return found.bounded(Secret(name, found.as_bytes(name, text)) for name, text in table.items())


def with_passphrase(credentials: Credentials, attempt: Callable[[bytes], T | None], what: str) -> T:
    """The result of the first spelling of the passphrase for which `attempt` gives one."""
    for spelling in credentials.passphrase_spellings:
        if (result := attempt(spelling.encode(errors="surrogateescape"))) is not None:
            return result
    raise wrong("passphrase", what)


def wrong(factor: str, what: str) -> HushfsError:
    return WrongCredential(
        f"wrong {factor} for {what}", "if you are sure of it, the file is damaged: its format cannot tell"
    )


def require_method(credentials: Credentials, what: str, *methods: str) -> str:
    if (method := credentials.factors.method) not in methods:
        raise FactorUnavailable(f"{what} has no {method} envelope", f"it opens by: {', '.join(methods)}")
    return method


def key_from_keychain(service: str, account: str) -> bytes:
    from sidecar.vault import keychain

    return decode_key(keychain.read(service, account).encode(), f"the keychain entry {service!r}")


def decode_key(stored: bytes, what: str) -> bytes:
    """A 256-bit key, as raw bytes, hex or base64."""
    if len(stored) == _KEY_BYTES:
        return stored
    with contextlib.suppress(ValueError, InvalidInput):
        text = decode_text(stored, what).strip()
        if len(text) == 2 * _KEY_BYTES:
            key = bytes.fromhex(text)
        else:
            key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        if len(key) == _KEY_BYTES:
            return key
    raise WrongCredential(f"{what} does not hold a 256-bit key", "it must be 32 bytes: raw, hex or base64")


def check_iterations(iterations: int) -> None:
    if not 1 <= iterations <= MAX_PBKDF2_ITERATIONS:
        raise LimitExceeded(
            "the PBKDF2 iteration count is out of range", f"the limit is {MAX_PBKDF2_ITERATIONS:,}"
        )


def pbkdf2(password: bytes, salt: bytes, iterations: int) -> bytes:
    check_iterations(iterations)
    return hashlib.pbkdf2_hmac("sha256", password, salt, iterations)


def gcm_open(key: bytes, iv: bytes, ciphertext: bytes, tag: bytes, bound_to: bytes = b"") -> bytes | None:
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    try:
        return AESGCM(key).decrypt(iv, ciphertext + tag, bound_to)
    except InvalidTag:
        return None


def timestamp(text: object) -> int:
    """An ISO 8601 date or time as Unix seconds, or 0 where it is none that a vault can hold."""
    try:
        moment = datetime.datetime.fromisoformat(str(text))
        seconds = int(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    except (ValueError, OverflowError):
        return 0
    return seconds if 0 < seconds < MAX_TIMESTAMP else 0
