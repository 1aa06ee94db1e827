"""CODEX-VAULT: a directory of OpenPGP messages under one master key, which four envelopes hold."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from sidecar.errors import FactorUnavailable, VaultDamaged, WrongCredential, WrongYubiKey
from sidecar.formats import directory, found, sealed
from sidecar.formats.found import Found, Secret, quoted
from sidecar.formats.gnupg import GnuPG, scratch_gnupg
from sidecar.vault.credentials import Credentials

_WHAT = "the CODEX-VAULT"
_ENVELOPES = {"passphrase": "pass", "keyfile": "kf", "yubikey": "yk", "emergency": "em"}
_ROUNDS = 10_000
_BLANKS = " \t"


def is_codex(path: str) -> bool:
    return os.path.isfile(os.path.join(path, ".vault-id")) and os.path.isdir(os.path.join(path, ".keyring"))


def read(root: str, credentials: Credentials, progress: Callable[[int, int], None]) -> Found:
    notes: list[str] = []
    entries = os.path.join(root, "entries")
    files = directory.walk(entries, notes) if os.path.lexists(entries) else []
    notes += [f"{quoted(each.name)} is left out: it is no .gpg file" for each in files if not _is_entry(each)]
    files = list(filter(_is_entry, files))
    with scratch_gnupg() as gpg:
        master_key = _master_key(root, gpg, credentials)
        return Found("codex-vault", found.bounded(_secrets(files, gpg, master_key, progress)), notes)


def _is_entry(file: directory.File) -> bool:
    return file.name.endswith(".gpg")


def _secrets(
    files: list[directory.File], gpg: GnuPG, master_key: str, progress: Callable[[int, int], None]
) -> Iterator[Secret]:
    # Each entry has its own slow key derivation.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        values = pool.map(lambda file: gpg.decrypt(file.path, master_key), files)
        for done, (file, value) in enumerate(zip(files, values, strict=True), 1):
            if value is None:
                raise VaultDamaged(
                    f"the entry {quoted(file.name)} is damaged, or is not under the vault's key",
                    "restore it, or move it out of entries/",
                )
            progress(done, len(files))
            yield Secret(file.name.removesuffix(".gpg"), value, modified=file.modified)
    finally:
        pool.shutdown(cancel_futures=True)


def _master_key(root: str, gpg: GnuPG, credentials: Credentials) -> str:
    paths = {kind: os.path.join(root, ".keyring", f"master.key.{end}") for kind, end in _ENVELOPES.items()}
    method = sealed.require_method(
        credentials, _WHAT, *(kind for kind in paths if os.path.exists(paths[kind]))
    )
    vault_id = directory.read_file(os.path.join(root, ".vault-id"), 1 << 20).rstrip(b"\n")
    if len(vault_id) > 256:
        raise sealed.damaged(_WHAT, "its .vault-id is not an id")
    for ending in _endings(method, root, vault_id, credentials):
        for spelling in credentials.passphrase_spellings:
            start = f"{spelling.strip(_BLANKS)}:{ending}".encode(errors="surrogateescape")
            if (opened := gpg.decrypt(paths[method], _stretch(start, vault_id))) is None:
                continue
            if not re.fullmatch(rb"[0-9a-f]{64}\n*", opened):
                raise sealed.damaged(_WHAT, f"its {method} envelope holds no master key")
            return opened.decode().rstrip("\n")
    wanted = {
        "passphrase": "passphrase or witness phrase",
        "emergency": "passphrase, witness phrase or anchor",
    }
    raise sealed.wrong(wanted.get(method, f"passphrase or {method}"), _WHAT)


def _endings(method: str, root: str, vault_id: bytes, credentials: Credentials) -> Iterator[str]:
    """What may follow the passphrase and its colon."""
    if method == "keyfile":
        yield _checked(_hash(credentials.keyfile), root, method)
    elif method == "yubikey":
        from sidecar.vault import yubikey

        response = yubikey.respond(hashlib.sha512(b"codex-vault-v3:" + vault_id).digest())
        yield _checked(_hash(response.hex().encode()), root, method)
    elif method == "emergency":
        _ = credentials.typed_passphrase  # asked for first, as everywhere else
        yield f"{_witness(credentials)}:{credentials.anchor.strip(_BLANKS)}:emergency"
    else:
        # Nothing records whether the vault has a witness, so it is asked for only once this has failed.
        yield ":none"
        try:
            yield f":{_witness(credentials)}"
        except FactorUnavailable:
            raise WrongCredential(
                f"wrong passphrase for {_WHAT}, or it needs its witness phrase too",
                "pass --from-witness-file",
            ) from None


def _witness(credentials: Credentials) -> str:
    return _hash(credentials.witness.strip(_BLANKS).encode(errors="surrogateescape"))


def _checked(digest: str, root: str, method: str) -> str:
    """The fingerprint tells a wrong key from a wrong passphrase."""
    path = os.path.join(root, ".keyring", "config")
    config = directory.read_file(path, 1 << 20).decode(errors="replace") if os.path.exists(path) else ""
    recorded = re.search(rf"^{method}_fingerprint=([0-9a-f]{{16}})", config, re.MULTILINE)
    if recorded and not digest.startswith(recorded[1]):
        error, name = (WrongYubiKey, "YubiKey") if method == "yubikey" else (WrongCredential, "key file")
        raise error(f"wrong {name} for {_WHAT}", f"the right one has the fingerprint {recorded[1]}")
    return digest


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _stretch(text: bytes, vault_id: bytes) -> str:
    for step in range(_ROUNDS):
        text = _hash(b"%b:%b:%d" % (text, vault_id, step)).encode()
    return text.decode()
