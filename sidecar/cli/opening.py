"""Running a factor on the command line."""

from __future__ import annotations

from sidecar.cli import output, prompts
from sidecar.cli.options import Target
from sidecar.errors import Unsupported
from sidecar.formats.native import NativeFormat
from sidecar.formats.stores import detect_store
from sidecar.vault.credentials import Credentials
from sidecar.vault.files import read_vault_file
from sidecar.vault.store import Contents, StoreFormat, UnlockKey


def credentials_for(target: Target) -> Credentials:
    return Credentials(target.factors, prompts.ask, output.warn, strict=target.config.strict)


def derive_key(target: Target, store: StoreFormat, data: bytes) -> UnlockKey:
    return store.derive_key(data, credentials_for(target))


def open_contents(target: Target) -> Contents:
    """Open a vault of any format that can be served, for reading."""
    data = read_vault_file(target.path)
    store = detect_store(data)
    contents = store.open(data, derive_key(target, store, data))
    for note in contents.notes:
        output.warn(note)
    return contents


def key_for_editing(target: Target) -> UnlockKey:
    """The key that `edit_vault` needs. Only a native vault can be changed."""
    data = read_vault_file(target.path)
    store = detect_store(data)
    if not isinstance(store, NativeFormat):
        raise Unsupported(
            f"{target.path} is a {store.name} vault, which hushfs only reads",
            f"run `hushfs init --vault NEW`, then `hushfs import {target.path} --vault NEW`",
        )
    return derive_key(target, store, data)
