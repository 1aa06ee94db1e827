"""The primitives, all from libsodium, argon2-cffi and the standard library."""

from __future__ import annotations

import hmac
import os
from typing import NamedTuple

from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from sidecar import host
from sidecar.errors import LimitExceeded

KEY_BYTES = 32
NONCE_BYTES = 24
SALT_BYTES = 16


class BadCiphertext(Exception):
    """The key is wrong or the data was changed. Callers know which is likelier and say so."""


class Cost(NamedTuple):
    """Argon2id's parameters."""

    memory_kib: int = 64 * 1024
    passes: int = 3
    lanes: int = 1

    def check(self) -> None:
        within = (
            1 <= self.passes <= 64 and 1 <= self.lanes <= 16 and 8 * self.lanes <= self.memory_kib <= 1 << 20
        )
        if not within:
            raise LimitExceeded(
                f"the Argon2id cost ({self}) is out of range",
                "the limits are 1 GiB, 64 passes and 16 lanes, with at least 8 KiB a lane",
            )

    @property
    def is_slow(self) -> bool:
        """Whether it takes long enough, about half a second, that the user should be told."""
        return self.memory_kib * self.passes >= 512 * 1024

    def __str__(self) -> str:
        return f"{self.memory_kib / 1024:g} MiB, t={self.passes}, p={self.lanes}"


DEFAULT_COST = Cost()


def argon2id(password: bytes, salt: bytes, cost: Cost) -> bytes:
    cost.check()
    check_memory(cost)
    out_of_memory = LimitExceeded(f"there is not enough memory for Argon2id ({cost})", "free some memory")
    # libsodium gives the same bytes in under half the time, but only for these parameters.
    if len(salt) == SALT_BYTES and cost.lanes == 1:
        algorithm = sodium.crypto_pwhash_ALG_ARGON2ID13
        try:
            return sodium.crypto_pwhash_alg(
                KEY_BYTES, password, salt, cost.passes, cost.memory_kib << 10, algorithm
            )
        except CryptoError:
            raise out_of_memory from None
    from argon2.exceptions import HashingError
    from argon2.low_level import Type, hash_secret_raw

    if len(salt) < 8:
        raise LimitExceeded("the Argon2id salt is shorter than 8 bytes")
    try:
        return hash_secret_raw(password, salt, cost.passes, cost.memory_kib, cost.lanes, KEY_BYTES, Type.ID)
    except HashingError:
        raise out_of_memory from None


def check_memory(cost: Cost) -> None:
    """Refuse in words what the kernel would refuse with an OOM kill."""
    budget = host.memory_budget()
    if budget is None:
        return
    needed = budget.used + (cost.memory_kib << 10) + (4 << 20)
    if needed > budget.limit:
        raise LimitExceeded(
            f"Argon2id needs {cost.memory_kib >> 10} MiB, but {budget.used >> 20} MiB of this "
            f"container's {budget.limit >> 20} MiB memory limit are in use",
            f"raise the limit to {(needed >> 20) + 32} MiB, or use a key file, which needs no Argon2id",
        )


def frame(*parts: bytes) -> bytes:
    """Join parts so that no two different lists give the same bytes."""
    return b"".join(len(part).to_bytes(4) + part for part in parts)


def mac(key: bytes, message: bytes | memoryview) -> bytes:
    return hmac.digest(key, message, "sha256")


def encrypt(key: bytes, plaintext: bytes, bound_to: bytes) -> bytes:
    """XChaCha20-Poly1305: nonce, ciphertext, tag."""
    nonce = os.urandom(NONCE_BYTES)
    return nonce + sodium.crypto_aead_xchacha20poly1305_ietf_encrypt(plaintext, bound_to, nonce, key)


def decrypt(key: bytes, sealed: bytes | memoryview, bound_to: bytes) -> bytes:
    nonce, ciphertext = bytes(sealed[:NONCE_BYTES]), bytes(sealed[NONCE_BYTES:])
    if len(ciphertext) < sodium.crypto_aead_xchacha20poly1305_ietf_ABYTES:
        raise BadCiphertext
    try:
        return sodium.crypto_aead_xchacha20poly1305_ietf_decrypt(ciphertext, bound_to, nonce, key)
    except CryptoError:
        raise BadCiphertext from None


def public_key(private_key: bytes) -> bytes:
    return sodium.crypto_scalarmult_base(private_key)


def seal_to(recipient: bytes, plaintext: bytes) -> bytes:
    """An X25519 sealed box. It does not reveal its recipient."""
    try:
        return sodium.crypto_box_seal(plaintext, recipient)
    except CryptoError:
        raise BadCiphertext from None


def unseal(private_key: bytes, sealed: bytes) -> bytes:
    if len(private_key) != KEY_BYTES:
        raise BadCiphertext
    try:
        return sodium.crypto_box_seal_open(sealed, public_key(private_key), private_key)
    except CryptoError:
        raise BadCiphertext from None
