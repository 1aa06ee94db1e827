"""Encrypted files. However one is changed, it is refused or gives the secrets that were put in."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import json
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import msgspec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fuzz.target import Target, no_refusal
from sidecar import paths
from sidecar.config.model import Factors
from sidecar.errors import VaultDamaged
from sidecar.formats import dvb_export, dvb_layout, keyp, keyp_sqlite, meao, sealed
from sidecar.formats.found import Secret
from sidecar.formats.stores import detect_store
from sidecar.vault import crypto, factors, layout, recovery
from sidecar.vault.credentials import Credentials
from sidecar.vault.store import Metadata
from sidecar.vault.vault import Vault

PASSPHRASE = "a passphrase for fuzzing"
SECRETS = {"app/db/password": b"first value", "app/db/user": b"second", "app/tls/key": "thïrd".encode()}
META = Metadata(description="a note", expires="2030-01-31")
CHEAP = crypto.Cost(memory_kib=8, passes=1)
#: Divides the parts of a file, in the targets that put one together.
GAP = b"\0\0GAP\0\0"
MEAO_FILES = ("credentials.enc", "keys/credentials.dek.enc", "keys/kek.salt", "config.json")
SYNTAX = (
    *("..", "//", "\\u0000", "memory_kib", "passes", "lanes", "recovery", "keyfile", "[[entry]]\n"),
    *("\ntombstone = true\n", "\nversion = 2\n", '\ncreated_at = ""\n', "T23:59:59-23:59"),
)
_argon2id = crypto.argon2id


@contextlib.contextmanager
def cheap_derivations() -> Iterator[None]:
    """The limits on a cost are checked as ever, but the work is not done: that would take minutes."""

    def argon2id(password: bytes, salt: bytes, cost: crypto.Cost) -> bytes:
        cost.check()
        return _argon2id(password, salt, cost) if cost == CHEAP else bytes(crypto.KEY_BYTES)

    def pbkdf2(password: bytes, salt: bytes, iterations: int) -> bytes:
        sealed.check_iterations(iterations)
        return hashlib.sha256(b"%b%b%d" % (password, salt, iterations)).digest()

    with mock.patch.object(crypto, "argon2id", argon2id), mock.patch.object(sealed, "pbkdf2", pbkdf2):
        yield


def credentials() -> Credentials:
    return Credentials(Factors(), lambda _: PASSPHRASE)


@cheap_derivations()
def check_file(data: bytes) -> None:
    """The steps that `serve` takes."""
    store = detect_store(data, lenient=True)
    for item in store.preview(data).unverified_items or ():
        assert paths.path_problem(item.path) is None and item.size >= 0
    contents = store.open(data, store.derive_key(data, credentials()))
    if store.name != "dvb":  # whose index is not authenticated
        assert [item.path for item in contents.items] == list(SECRETS)
    for item in contents.items:
        with contextlib.suppress(VaultDamaged):
            assert (value := contents.read(item.path)) == SECRETS.get(item.path) and len(value) == item.size
        assert store.name != "hushfs" or item.meta == META


def native_file() -> bytes:
    vault = Vault.create()
    vault.add_envelope(factors.enroll(vault.vault_id, "passphrase", [PASSPHRASE.encode()], CHEAP), "label")
    for path, value in SECRETS.items():
        vault.put(path, value, META)
    return vault.serialize()


@cheap_derivations()
def files() -> list[bytes]:
    secrets = [Secret(path, value, META, modified=1 << 30) for path, value in SECRETS.items()]
    devboy = dvb_export.dump(secrets, PASSPHRASE, recovery.new_phrase(), CHEAP)
    return [native_file(), devboy, keyp.dump(secrets, PASSPHRASE)]


def check_native_parts(data: bytes) -> None:
    """With right lengths and checksums, as a forger would have, so that the parser goes on past them."""
    vault_id, envelopes, entries, mac, values = _parts(data, 5)
    rows = ([msgspec.Raw(line) for line in table.splitlines()] for table in (envelopes, entries))
    signed = layout.encode_signed(vault_id, 1, *rows)  # type: ignore[arg-type]
    check_file(layout.assemble(signed, mac[:32].ljust(32), [values]))


def native_parts() -> list[bytes]:
    parsed = layout.parse(native_file())
    tables = (b"\n".join(map(msgspec.json.encode, rows)) for rows in (parsed.envelopes, parsed.entries))
    return [GAP.join((parsed.vault_id, *tables, parsed.mac, b"".join(parsed.sealed_values)))]


def check_devboy_parts(data: bytes) -> None:
    header, *sections = _parts(data, 4)
    sized = (
        len(part).to_bytes(width, "little") + part for part, width in zip(sections, (4, 4, 8), strict=True)
    )
    check_file(header + b"".join(sized))


def devboy_parts() -> list[bytes]:
    file = files()[1]
    parts, rest = [file[: dvb_layout.HEADER.size]], file[dvb_layout.HEADER.size :]
    for width in (4, 4, 8):
        end = width + int.from_bytes(rest[:width], "little")
        parts.append(rest[width:end])
        rest = rest[end:]
    return [GAP.join(parts)]


def _parts(data: bytes, count: int) -> list[bytes]:
    return (data.split(GAP, count - 1) + [b""] * count)[:count]


@cheap_derivations()
def check_keyp_database(data: bytes) -> None:
    """keyp stores some fields in the clear, so any value may come out. It must fit into a vault."""
    for secret in keyp_sqlite.read(os.devnull, data, credentials()).secrets:
        assert isinstance(secret.value, bytes)
        with no_refusal():
            layout.check_metadata(secret.meta)


@cheap_derivations()
def keyp_databases() -> list[bytes]:
    cipher, iv = AESGCM(sealed.pbkdf2(PASSPHRASE.encode(), b"salt", 1)), bytes(sealed.GCM_IV_BYTES)

    def seal(value: bytes) -> str:
        box = cipher.encrypt(iv, value, None)
        return b":".join(map(base64.b64encode, (iv, box[:-16], box[-16:]))).decode()

    tables: dict[str, list[tuple[str | int | None, ...]]] = {
        "vault_meta (key, value)": [
            ("salt", "c2FsdA=="),
            ("iterations", 1),
            ("verify", seal(b"keyp-vault-v1")),
        ],
        "secrets (id, name, tags, notes, created_at, updated_at)": [
            ("1", "db", json.dumps(["prod"]), "a note", "2024-01-31T10:00:00Z", None)
        ],
        "fields (secret_id, label, value)": [("1", "password", seal(b"sealed")), ("1", "user", "clear")],
    }
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.execute("PRAGMA page_size = 512")
        for table, rows in tables.items():
            database.execute(f"CREATE TABLE {table}")
            database.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
        return [database.serialize()]


@cheap_derivations()
def check_meao_store(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as home:
        Path(home, "keys").mkdir()
        for name, part in zip(MEAO_FILES, _parts(data, len(MEAO_FILES)), strict=True):
            Path(home, name).write_bytes(part)
        assert {each.name: each.value for each in meao.read(Path(home), credentials()).secrets} == SECRETS


def meao_stores() -> list[bytes]:
    def seal(key: bytes, plaintext: bytes) -> bytes:
        box = AESGCM(key).encrypt(iv := bytes(sealed.GCM_IV_BYTES), plaintext, None)
        parts = {"ciphertext": box[:-16], "iv": iv, "tag": box[-16:]}
        buffers = {name: {"type": "Buffer", "data": list(part)} for name, part in parts.items()}
        return json.dumps({**buffers, "version": 1}).encode()

    data_key, salt = bytes(range(crypto.KEY_BYTES)), bytes(range(crypto.SALT_BYTES))
    store = seal(data_key, json.dumps({name: value.decode() for name, value in SECRETS.items()}).encode())
    wrapped = seal(crypto.argon2id(PASSPHRASE.encode(), salt, CHEAP), data_key)
    cost = dict(zip(("memoryCost", "timeCost", "parallelism"), CHEAP, strict=True))
    return [GAP.join((store, wrapped, salt, json.dumps({"keyManagement": {"kdfConfig": cost}}).encode()))]


TARGETS = {
    "vault-file": Target(check_file, files, SYNTAX),
    "vault-index": Target(check_native_parts, native_parts, SYNTAX),
    "devboy-index": Target(check_devboy_parts, devboy_parts, SYNTAX),
    "keyp-database": Target(check_keyp_database, keyp_databases),
    "meao-store": Target(check_meao_store, meao_stores, (*SYNTAX, '"dekId": "a", ')),
}
