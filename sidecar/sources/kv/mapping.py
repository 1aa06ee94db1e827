"""How the fields of secrets become files, and the way back. It does no I/O."""

from __future__ import annotations

import base64
import re
import unicodedata
from typing import NamedTuple
from urllib.parse import quote, unquote

import msgspec

from sidecar.config.model import KvSourceConfig
from sidecar.errors import InvalidInput
from sidecar.paths import Glob
from sidecar.sources.encodings import decode_base64

#: Ends the name of a file that would otherwise collide with a directory. No escaped name ends so.
BESIDE_DIRECTORY = "%value"
_EMPTY_NAME = "%"
_AWKWARD = re.compile(r"[%/\x00-\x1f\x7f-\x9f]")
_AWKWARD_OR_NOT_ASCII = re.compile(r"[%/]|[^ -~]")


def escape(name: str) -> str:
    """Make a file name of any text. Unlike a name at import, it depends on no other and can be undone."""
    pattern = _AWKWARD if unicodedata.is_normalized("NFC", name) else _AWKWARD_OR_NOT_ASCII
    escaped = pattern.sub(lambda found: quote(found[0], safe=""), name)
    if escaped == "." or escaped.startswith(".."):
        escaped = "%2E" + escaped[1:]
    # An escape's last digit can combine with an accent that follows it.
    if not unicodedata.is_normalized("NFC", escaped):
        escaped = re.sub(r"[^ -~]", lambda found: quote(found[0]), escaped)
    return escaped or _EMPTY_NAME


def unescape(escaped: str) -> str:
    name = "" if escaped == _EMPTY_NAME else unquote(escaped)
    if escape(name) != escaped:
        raise InvalidInput(f"{escaped!r} names nothing in Vault", "in a Vault source, write % as %25")
    return name


def escape_path(secret: str) -> str:
    return "/".join(map(escape, secret.split("/"))) if secret else ""


class Field(NamedTuple):
    #: The secret's path below the source's root, as the server spells it.
    secret: str
    name: str


class FieldMap:
    def __init__(self, config: KvSourceConfig) -> None:
        self._config = config
        self._base64 = [Glob(pattern) for pattern in config.base64]

    def path_of(self, field: Field) -> str | None:
        """Where a field appears unless a directory is in its way; None if it is not served."""
        if self._config.field is None:
            return f"{escape_path(field.secret)}/{escape(field.name)}"
        return escape_path(field.secret) if field.name == self._config.field else None

    def field_at(self, path: str) -> Field:
        names = [unescape(name) for name in path.removesuffix(BESIDE_DIRECTORY).split("/")]
        field = names.pop() if self._config.field is None else self._config.field
        if not names:
            shown = self._config.prefix + path
            raise InvalidInput(
                f"{shown!r} names no field: in this source a secret is a directory of fields",
                f"add the field's name, as in {shown}/password",
            )
        if any(name in ("", ".", "..") or "/" in name for name in names):
            raise InvalidInput(f"Vault cannot hold a secret at {self._config.prefix + path!r}")
        return Field("/".join(names), field)

    def covers(self, secret: str) -> bool:
        """Whether `paths` lets the source see a secret."""
        entries = self._config.paths
        return not entries or any(secret.startswith(e) if e.endswith("/") else secret == e for e in entries)

    def is_base64(self, field: Field) -> bool:
        name, path = escape(field.name), self.path_of(field) or ""
        return any(glob.matches(path if "/" in glob.pattern else name) for glob in self._base64)

    def decode(self, field: Field, stored: msgspec.Raw) -> bytes | None:
        """A file's bytes; None where base64 was promised and is not there."""
        text = bytes(stored)
        value = msgspec.json.decode(text, type=str).encode() if text.startswith(b'"') else text
        if not self.is_base64(field):
            return value
        return decode_base64(value) if text.startswith(b'"') else None

    def encode(self, field: Field, value: bytes) -> str:
        if self.is_base64(field):
            return base64.b64encode(value).decode()
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise InvalidInput(
                "Vault holds only text, and the value is not UTF-8",
                f'add base64 = ["{escape(field.name)}"] to the source {self._config.name!r}',
            ) from None
