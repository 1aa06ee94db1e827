"""Rendered files. A file is complete and exact, or there is an error that holds no value."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

from sidecar import errors
from sidecar.config.model import Template
from sidecar.errors import HushfsError, InvalidInput, LimitExceeded, NotFound
from sidecar.paths import Glob

MAX_RENDERED_BYTES = 16 << 20

#: Given a path in the mount, returns its value or raises a HushfsError.
Fetch = Callable[[str], bytes]

_PROPERTY_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t", "\f": r"\f"}


def render(
    template: Template, names: list[str], secret: Fetch, warn: Callable[[str], None] = lambda _: None
) -> bytes:
    """`names` are the paths that the template's `from` matches now."""
    try:
        if template.file is not None:
            from sidecar.sources import jinja

            return jinja.render(template.file, _keys(template, names), secret, MAX_RENDERED_BYTES)
        return _render_format(template, names, secret, warn)
    except HushfsError as error:
        message = f"cannot render {template.path!r}: {error.message}"
        raise errors.from_dict(error.as_dict() | {"message": message}) from None


def static_inputs(template: Template, names: list[str]) -> tuple[list[str], bool]:
    """The inputs that are known without rendering, and whether the template computes further paths."""
    if template.file is None:
        return sorted(names), False
    from sidecar.sources import jinja

    uses = jinja.analyse(template.file)
    return sorted(uses.paths.union(names if "secrets" in uses.variables else ())), uses.computes_paths


def _keys(template: Template, names: list[str]) -> dict[str, str]:
    """Each matched path, under what is left of it below the fixed part of the pattern."""
    base = Glob(template.from_).base if template.from_ else ""
    return {
        name.rpartition("/")[2] if name == base else name.removeprefix(base + "/"): name
        for name in sorted(names)
    }


def _render_format(template: Template, names: list[str], secret: Fetch, warn: Callable[[str], None]) -> bytes:
    if not names:
        raise NotFound(f"no secret matches {template.from_!r}", "check from")
    values, total = {}, 0
    for key, path in _keys(template, names).items():
        values[key] = secret(path)
        _check_size(total := total + len(values[key]))
    if template.format == "dotenv":
        from sidecar.formats import dotenv

        variables = _renamed(values, lambda key: re.sub(r"""[/=#\s'"]""", "_", key))
        rendered = dotenv.dump(variables)
        for caution in dotenv.cautions(variables):
            warn(f"in {template.path!r}, {caution}")
    else:
        rendered = _WRITERS[str(template.format)](values).encode()
    _check_size(len(rendered))
    return rendered


def _check_size(size: int) -> None:
    if size > MAX_RENDERED_BYTES:
        raise LimitExceeded("the result is larger than 16 MiB", "narrow from")


def _renamed(values: dict[str, bytes], rename: Callable[[str], str]) -> dict[str, bytes]:
    origins: dict[str, str] = {}
    for key in values:
        if (other := origins.setdefault(rename(key), key)) != key:
            raise InvalidInput(f"{other!r} and {key!r} would both be {rename(key)!r}", "rename one")
    return {new: values[old] for new, old in origins.items()}


def _text(key: str, value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise InvalidInput(
            f"the value of {key!r} is not UTF-8 text", "narrow from, or use a template file with b64encode"
        ) from None


def _nested(values: dict[str, bytes]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in values.items():
        *directories, name = key.split("/")
        level = tree
        for directory in directories:
            level = level.setdefault(directory, {})
        level[name] = _text(key, value)
    return tree


def _json(values: dict[str, bytes]) -> str:
    return json.dumps(_nested(values), indent=2, ensure_ascii=False) + "\n"


def _yaml(values: dict[str, bytes]) -> str:
    import yaml

    # Double quotes throughout, so that no version of YAML reads "no" or "0123" as anything but text.
    return yaml.safe_dump(_nested(values), default_style='"', width=2**31 - 1)


def _properties(values: dict[str, bytes]) -> str:
    dotted = _renamed(values, lambda key: key.replace("/", "."))
    return "".join(f"{_property(key)}={_property(_text(key, value))}\n" for key, value in dotted.items())


def _property(text: str) -> str:
    """Pure ASCII, which reads the same whether Java takes the file for Latin-1 or UTF-8."""

    def escape(found: re.Match[str]) -> str:
        char = found[0]
        if " " <= char <= "~":
            return "\\" + char
        units = char.encode("utf-16-be").hex(" ", 2).split()
        return _PROPERTY_ESCAPES.get(char) or "".join(f"\\u{unit}" for unit in units)

    return re.sub(r"[\\ =:#!]|[^ -~]", escape, text)


_WRITERS = {"json": _json, "yaml": _yaml, "properties": _properties}
