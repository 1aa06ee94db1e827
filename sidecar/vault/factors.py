"""Each kind of factor, and how it becomes the private key of an envelope."""

from __future__ import annotations

import os

from sidecar.errors import FactorUnavailable, Unsupported, VaultDamaged, WrongCredential
from sidecar.vault import crypto
from sidecar.vault.credentials import Credentials
from sidecar.vault.crypto import DEFAULT_COST, Cost
from sidecar.vault.layout import Envelope, UnverifiedVault
from sidecar.vault.store import UnlockKey
from sidecar.vault.vault import Recipient, unseal_vault_key

Params = dict[str, int | str]


def new_envelope_id() -> str:
    return os.urandom(4).hex()


def enroll(vault_id: bytes, kind: str, parts: list[bytes], cost: Cost | None = DEFAULT_COST) -> Recipient:
    """Turn a factor's secret parts into a recipient. Only unguessable parts may go without a cost."""
    params: Params = {"salt": os.urandom(crypto.SALT_BYTES).hex()}
    if cost is not None:
        params |= cost._asdict()
    private_key = _private_key(vault_id, kind, params, parts)
    return Recipient(new_envelope_id(), kind, params, crypto.public_key(private_key))


def derive_key(parsed: UnverifiedVault, credentials: Credentials) -> UnlockKey:
    kind = credentials.factors.method
    candidates = [envelope for envelope in parsed.envelopes if envelope.kind == kind]
    if not candidates:
        raise FactorUnavailable(f"the vault has no {kind} envelope", "`hushfs keys list` shows what opens it")
    for envelope in candidates:
        private_key = _private_key(parsed.vault_id, kind, envelope.params, _parts(envelope, credentials))
        try:
            unseal_vault_key(envelope, private_key)
        except crypto.BadCiphertext:
            continue
        return UnlockKey(kind, private_key, envelope.id)
    raise WrongCredential(f"wrong {kind}", "if it is lost, open the vault with --recovery")


def cost_of(params: Params) -> Cost | None:
    if "memory_kib" not in params:
        return None
    numbers = [value for name in Cost._fields if isinstance(value := params.get(name), int)]
    if len(numbers) != len(Cost._fields):
        raise VaultDamaged("the vault is damaged: an envelope has a malformed cost", "restore a backup")
    return Cost(*numbers)


def _parts(envelope: Envelope, credentials: Credentials) -> list[bytes]:
    if envelope.kind == "passphrase":
        return [credentials.passphrase.encode()]
    if envelope.kind == "keyfile":
        return [credentials.keyfile] + ([credentials.passphrase.encode()] if cost_of(envelope.params) else [])
    raise Unsupported(f"this version cannot open a {envelope.kind} envelope")


def _private_key(vault_id: bytes, kind: str, params: Params, parts: list[bytes]) -> bytes:
    try:
        salt = bytes.fromhex(str(params["salt"]))
    except (KeyError, ValueError):
        raise VaultDamaged(
            "the vault is damaged: an envelope has a malformed salt", "restore a backup"
        ) from None
    material = crypto.frame(*parts)
    if cost := cost_of(params):
        material = crypto.argon2id(material, salt, cost)
    return crypto.mac(salt, crypto.frame(b"hushfs/1/factor", vault_id, kind.encode(), material))
