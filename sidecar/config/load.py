"""Reads the configuration file, and names the line of whatever is wrong in it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Callable
from typing import Any

import msgspec

from sidecar.config.checks import Location, Mistake, check_config
from sidecar.config.model import Config, FileSourceConfig, KvSourceConfig, Rule, Template
from sidecar.durations import parse_duration
from sidecar.errors import ConfigError, InvalidInput
from sidecar.paths import normalize_path, normalize_prefix
from sidecar.text import decode_text

MAX_CONFIG_BYTES = 4 << 20
_DURATIONS = {"idle_timeout", "ttl", "refresh", "max_stale", "timeout"}
_LISTS = {"allow_uid", "require", "paths", "base64", "uid", "gid", "deny"}
_FILE_KEYS = {"audit_log", "socket", "file", "keyfile"}
_SOURCE_TYPES: dict[str, type] = {"file": FileSourceConfig, "vault": KvSourceConfig}


class ConfigFile(msgspec.Struct, frozen=True):
    path: str
    config: Config
    #: The line of each key and table, to report on later.
    lines: dict[Location, int] = {}
    warnings: list[str] = []

    def place(self, *location: str | int) -> str:
        return _place(self.path, self.lines, location)


def load_config(path: str) -> ConfigFile:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}", "check the path") from None
    return parse_config(data, path)


def parse_config(data: bytes, path: str) -> ConfigFile:
    if len(data) > MAX_CONFIG_BYTES:
        raise ConfigError(f"the config {path} is larger than 4 MiB", "check the path")
    try:
        text = re.sub(r"\r\n?", "\n", decode_text(data, f"the config {path}"))
        document = tomllib.loads(text)
    except InvalidInput as error:
        raise ConfigError(error.message, error.hint) from None
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, tomllib.TOMLDecodeError) else "a value is too large or too deep"
        raise ConfigError(
            f"{path} is not valid TOML: {cause}", 'text needs straight quotes: ttl = "8h"'
        ) from None
    lines = _index_lines(text)
    try:
        config = _convert(document, os.path.dirname(os.path.abspath(path)))
        check_config(config)
    except Mistake as mistake:
        raise ConfigError(
            f"{_place(path, lines, mistake.location)}: {mistake.message}", mistake.hint
        ) from None
    return ConfigFile(path, config, lines)


def _convert(document: dict[str, Any], base: str) -> Config:
    tables = {name: document.pop(name, []) for name in ("source", "rule", "template")}
    for name, found in tables.items():
        if not isinstance(found, list) or not all(isinstance(table, dict) for table in found):
            raise Mistake((name,), f"{name} must be a list of tables", f"start each with [[{name}]]")
    sources = [_table(t, _source_type(t, i), ("source", i), base) for i, t in enumerate(tables["source"])]
    rules = [_table(t, Rule, ("rule", i), base) for i, t in enumerate(tables["rule"])]
    templates = [_table(t, Template, ("template", i), base) for i, t in enumerate(tables["template"])]
    top: Config = _table(document, Config, (), base)
    return msgspec.structs.replace(
        top, sources=tuple(sources), rules=tuple(rules), templates=tuple(templates)
    )


def _source_type(table: dict[str, Any], index: int) -> type:
    name = table.pop("type", "file")
    if not isinstance(name, str) or name not in _SOURCE_TYPES:
        raise Mistake(("source", index, "type"), f"unknown source type {name!r}", 'use "file" or "vault"')
    return _SOURCE_TYPES[name]


def _table(table: dict[str, Any], kind: Any, where: Location, base: str) -> Any:
    known = kind.__struct_encode_fields__
    values = {}
    for key, value in table.items():
        if key not in known:
            raise Mistake((*where, key), f"unknown key {key!r}", _suggestion(key, known))
        try:
            values[key] = _reader(kind, key, base)(value)
        except InvalidInput as error:
            raise Mistake((*where, key), f"{key}: {error.message}", error.hint) from None
    try:
        return msgspec.convert(values, kind)
    except msgspec.ValidationError as error:
        cause, _, at = str(error).partition(" - at `$.")
        key = re.split(r"\W", at)[0]
        message = f"{key}: {cause}" if key else cause.replace("Object missing required field", "missing key")
        raise Mistake((*where, key), message, "see docs/configuration.md") from None


def _suggestion(key: str, known: tuple[str, ...]) -> str:
    import difflib

    if key in Config.__struct_encode_fields__:
        return "it belongs at the top of the file, above the first table"
    close = difflib.get_close_matches(key, known, 1)
    return f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"


def _reader(kind: type, key: str, base: str) -> Callable[[Any], Any]:
    """How to turn what people write for a key into what the model holds."""

    def on_text(change: Callable[[str], Any]) -> Callable[[Any], Any]:
        return lambda value: change(value) if isinstance(value, str) else value

    if key in _DURATIONS:
        return _duration
    if key == "require":
        return lambda value: [on_text(normalize_path)(each) for each in _as_list(value)]
    if key in _LISTS or (kind, key) == (Rule, "access"):
        return _as_list
    if key in _FILE_KEYS or key.endswith("_file") or (kind, key) == (FileSourceConfig, "path"):
        return on_text(lambda text: _file_path(text, base))
    if key == "prefix":
        return on_text(normalize_prefix)
    if key.endswith("_secret") or (kind, key) == (Template, "path"):
        return on_text(normalize_path)
    if (kind, key) == (Rule, "mode"):
        return _file_mode
    return lambda value: value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _duration(value: Any) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 1e10:
        return float(value)
    return parse_duration(str(value))


def _file_path(text: str, base: str) -> str:
    if not text or "\0" in text:
        raise InvalidInput("this is not a file's path")
    return os.path.join(base, os.path.expanduser(text))


def _file_mode(value: Any) -> int:
    mode = int(value, 8) if isinstance(value, str) and re.fullmatch("(0o)?[0-7]{3,4}", value) else value
    if not isinstance(mode, int) or mode & ~0o666 or not mode & 0o400:
        raise InvalidInput(f"{value!r} is not a mode for a secret", 'write it in octal, like "0440" or 0o440')
    return mode


def _index_lines(text: str) -> dict[Location, int]:
    """tomllib keeps no positions, so find table headers and keys by their look."""
    lines: dict[Location, int] = {}
    counts: dict[str, int] = {}
    table: Location = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[(\[?)\s*([\w-]+)", line):
            name = header[2]
            counts[name] = counts.get(name, -1) + 1
            table = (name, counts[name]) if header[1] else (name,)
            lines.setdefault((name,), number)
            lines.setdefault(table, number)
        elif key := re.match(r"""\s*["']?([\w-]+)["']?\s*[=.]""", line):
            lines.setdefault((*table, key[1]), number)
    return lines


def _place(path: str, lines: dict[Location, int], location: Location) -> str:
    line = next((lines[location[:n]] for n in range(len(location), 0, -1) if location[:n] in lines), None)
    place = f"{path}:{line}" if line else path
    if len(location) > 1 and isinstance(location[1], int):
        place += f" ({location[0]} {location[1] + 1})"
    return place
