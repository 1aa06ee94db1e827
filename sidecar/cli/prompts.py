"""Asking the user for secrets."""

from __future__ import annotations

import getpass
import sys

from sidecar.errors import FactorUnavailable
from sidecar.vault.credentials import MAX_CREDENTIAL_BYTES, passphrase_text


def ask(what: str) -> str:
    """Prompt without echo, or read standard input where there is no terminal."""
    if sys.stdin.isatty():
        return getpass.getpass(f"{what.capitalize()}: ")
    if text := passphrase_text(sys.stdin.buffer.read(MAX_CREDENTIAL_BYTES), "standard input"):
        return text
    raise FactorUnavailable(
        f"no {what} was given, and there is no terminal to ask on", "pass --passphrase-file"
    )


def read_stdin(limit: int) -> bytes:
    """Take standard input as data. From then on `ask` uses the terminal alone."""
    return sys.stdin.buffer.read(limit + 1)


def ask_value(path: str) -> bytes:
    return getpass.getpass(f"Value of {path}: ").encode()
