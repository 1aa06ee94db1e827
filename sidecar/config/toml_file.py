"""From a configuration file's bytes to its tables."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from sidecar.config.mistakes import Location, Mistake
from sidecar.errors import ConfigError, InvalidInput
from sidecar.text import decode_text

MAX_CONFIG_BYTES = 4 << 20

Table = dict[str, Any]


def read_config_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}", "check the path") from None


def parse_toml(data: bytes, path: str) -> tuple[str, Table]:
    """The text, with \\n for line endings, and what it holds."""
    if len(data) > MAX_CONFIG_BYTES:
        raise ConfigError(f"the config {path} is larger than 4 MiB", "check the path")
    try:
        text = re.sub(r"\r\n?", "\n", decode_text(data, f"the config {path}"))
        return text, tomllib.loads(text)
    except InvalidInput as error:
        raise ConfigError(error.message, error.hint) from None
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, tomllib.TOMLDecodeError) else "a value is too large or too deep"
        raise ConfigError(
            f"{path} is not valid TOML: {cause}", 'text needs straight quotes: ttl = "8h"'
        ) from None


def take_tables(document: Table, name: str) -> list[tuple[Location, Table]]:
    """Remove each [[name]] from the document, and return it with its place."""
    found = document.pop(name, [])
    if not isinstance(found, list) or not all(isinstance(table, dict) for table in found):
        raise Mistake((name,), f"{name} must be a list of tables", f"start each with [[{name}]]")
    return [((name, index), table) for index, table in enumerate(found)]
