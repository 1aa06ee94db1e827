"""devboy's sources.toml, turned into our own [[source]] tables.

There, sources are defined once and routes point at them. Here, each route becomes a source with a prefix.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

from sidecar.config.mistakes import Location, Mistake
from sidecar.config.toml_file import Table, parse_toml, read_config_bytes, take_tables
from sidecar.errors import FactorUnavailable

_SERVED_TYPES = ("local-vault", "vault")
_OWN_TYPES = ("local-vault", "keychain", "kdbx", "1password", "env-store")
_LOGIN_KEYS = ("token_file", "token_secret", "auth")
_VAULT_NAMES = ("local-vault.dvb", "vault.dvb")

Report = Callable[[Location, str], None]


class SourceTable(NamedTuple):
    where: Location
    table: Table
    #: The name of the source whose `token` key holds the token.
    token_in: str | None = None


class _Definition(NamedTuple):
    where: Location
    table: Table


class _Route(NamedTuple):
    where: Location
    prefix: str
    source: str
    settings: Table


def is_devboy(document: Table, path: str) -> bool:
    listed = document.get("source")
    sources = [table for table in listed if isinstance(table, dict)] if isinstance(listed, list) else []
    if any(table.get("type", "file") == "file" or "prefix" in table for table in sources):
        return False
    return (
        os.path.basename(path) == "sources.toml"
        or any(isinstance(document.get(key), dict | list) for key in ("default", "route", "secret"))
        or any(table["type"] in _OWN_TYPES for table in sources)
    )


def take_sources(document: Table, directory: str, warn: Report) -> list[SourceTable]:
    """Remove devboy's tables from the document. What is left, such as rules, is read as usual."""
    defined = _take_definitions(document)
    routes = _take_routes(document, defined, warn)
    for where, table in defined.values():
        if table["type"] not in _SERVED_TYPES:
            warn(
                where, f"the source {table['name']!r} is left out: hushfs cannot serve type {table['type']!r}"
            )
    for route in routes:
        if route.prefix and defined[route.source].table["type"] not in _SERVED_TYPES:
            warn(route.where, f"the route {route.prefix!r} is left out, along with its source")
    routes = [route for route in routes if defined[route.source].table["type"] in _SERVED_TYPES]
    routes = _with_local_vault_at_root(routes, defined, warn)
    for name, (where, table) in defined.items():
        if table["type"] in _SERVED_TYPES and all(route.source != name for route in routes):
            warn(where, f"the source {name!r} is left out: no route leads to it")
        elif table["type"] == "vault" and "token" in table:
            warn((*where, "token"), f"the token of {name!r} lies in plain text here; use token_file instead")
        elif table["type"] == "vault" and not any(key in table for key in _LOGIN_KEYS):
            warn(where, f"the source {name!r} cannot log in; add token_file to it")
    if defined and not routes:
        raise Mistake(("source",), "no source here can be served", "route to a local-vault or vault source")
    taken: set[str] = set()
    return [_source(route, defined, directory, taken) for route in routes]


def read_inline_token(path: str, name: str) -> str:
    """Run in the keeper, so that the token is no part of the settings, which outlive a lock."""
    listed = parse_toml(read_config_bytes(path), path)[1].get("source")
    for table in listed if isinstance(listed, list) else ():
        if isinstance(table, dict) and table.get("name") == name and isinstance(table.get("token"), str):
            return str(table["token"])
    raise FactorUnavailable(f"{path} has no token for {name!r} any more", "set token_file")


def _text(table: Table, key: str, where: Location) -> str:
    if not isinstance(value := table.get(key), str):
        raise Mistake((*where, key), f"{key} is missing or is not text", f'write {key} = "..."')
    return value


def _take_definitions(document: Table) -> dict[str, _Definition]:
    defined = {}
    for where, table in take_tables(document, "source"):
        name = _text(table, "name", where)
        _text(table, "type", where)
        if name in defined:
            raise Mistake((*where, "name"), f"two sources are named {name!r}", "give each its own name")
        defined[name] = _Definition(where, table)
    return defined


def _take_routes(document: Table, defined: dict[str, _Definition], warn: Report) -> list[_Route]:
    def source_of(table: Table, key: str, where: Location) -> str:
        if (name := _text(table, key, where)) not in defined:
            raise Mistake((*where, key), f"no source is named {name!r}", "define it with [[source]]")
        return name

    routes = []
    default, overrides = document.pop("default", {}), document.pop("secret", {})
    for name, table in (("default", default), ("secret", overrides)):
        if not isinstance(table, dict):
            raise Mistake((name,), f"{name} must be a table", "see docs/openbao.md")
    if default:
        routes.append(_Route(("default",), "", source_of(default, "source", ("default",)), {}))
    if "fallback" in default:
        fallback = source_of(default, "fallback", ("default",))
        if defined[routes[0].source].table["type"] in _SERVED_TYPES:
            warn(("default", "fallback"), "fallback is not followed: a source that is down gives an error")
        else:
            routes[0] = routes[0]._replace(source=fallback)
    for where, table in take_tables(document, "route"):
        prefix = _text(table, "prefix", where)
        if not prefix.endswith("/") or not prefix.strip("/"):
            raise Mistake((*where, "prefix"), f"{prefix!r} is not a prefix", 'write it like "team/"')
        if any(route.prefix == prefix for route in routes):
            raise Mistake((*where, "prefix"), f"two routes have the prefix {prefix!r}", "keep one")
        settings = {key: value for key, value in table.items() if key not in ("prefix", "source")}
        routes.append(_Route(where, prefix, source_of(table, "source", where), settings))
    for path in overrides:
        warn(("secret",), f"the override for {path!r} is not followed: the path goes by its prefix")
    return routes


def _with_local_vault_at_root(
    routes: list[_Route], defined: dict[str, _Definition], warn: Report
) -> list[_Route]:
    """A local vault stores whole paths, so only at the root do its secrets keep their names."""
    local = [name for name, (_, table) in defined.items() if table["type"] == "local-vault"]
    if local and all(route.prefix for route in routes):
        name = next((route.source for route in routes if route.source in local), local[0])
        routes = [_Route(defined[name].where, "", name, {}), *routes]
    kept = []
    for route in routes:
        if route.prefix and route.source in local:
            above = [
                other for other in routes if other is not route and route.prefix.startswith(other.prefix)
            ]
            nearest = max(above, key=lambda other: len(other.prefix))
            if nearest.source == route.source:
                continue
            warn(route.where, f"all of {route.source!r} appears below {route.prefix!r}, under its full paths")
        kept.append(route)
    return kept


def _source(route: _Route, defined: dict[str, _Definition], directory: str, taken: set[str]) -> SourceTable:
    where, definition = defined[route.source]
    name, copy = route.source, 1
    while name in taken or (copy > 1 and name in defined):
        copy += 1
        name = f"{route.source}-{copy}"
    taken.add(name)
    table = {"access": "readwrite"} | definition | route.settings | {"name": name, "prefix": route.prefix}
    if definition["type"] == "local-vault":
        present = [each for each in _VAULT_NAMES if os.path.exists(os.path.join(directory, each))]
        return SourceTable(where, {"path": (present or _VAULT_NAMES)[0]} | table | {"type": "file"})
    mount, _, folder = str(table.get("mount", "")).strip("/").partition("/data/")
    if folder:
        table["mount"] = mount
    table.setdefault("root", folder or route.prefix)
    table.pop("token", None)
    return SourceTable(where, table, route.source if "token" in definition else None)
