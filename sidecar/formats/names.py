"""The one rule that turns other tools' names into secret paths, for serving and for import alike."""

from __future__ import annotations

import hashlib
import itertools
import re
import unicodedata
from collections.abc import Sequence

from sidecar import paths
from sidecar.formats.found import quoted

_UNFIT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
#: A slash at either end, or straight after another, would leave an empty part.
_STRAY_SLASH = re.compile(r"(?<![^/])/|/(?=/*\Z)")


def to_paths(names: Sequence[str], prefix: str = "") -> list[str]:
    """Give each name a path of its own below `prefix`. Of equal names, the first has the better claim."""
    wanted = [_nearest_path(name, prefix) for name in names]
    taken = {
        parent for each in {path.rpartition("/")[0] for path in wanted} for parent in _with_parents(each)
    }
    result = [""] * len(names)
    # Sorted, so that the order of a file's entries never decides which secret a path serves.
    order = sorted(range(len(names)), key=lambda i: (wanted[i] != prefix + names[i], names[i]))
    for index in order:
        if wanted[index] not in taken:
            taken.add(wanted[index])
            result[index] = wanted[index]
    tries: dict[str, itertools.count[int]] = {}
    for index in order:
        while not result[index]:
            attempt = next(tries.setdefault(names[index], itertools.count(1)))
            path = _tagged(wanted[index], _tag(names[index]) + (f"-{attempt}" if attempt > 1 else ""))
            if path not in taken:
                taken.add(path)
                result[index] = path
    return result


def renames(names: Sequence[str], mapped: Sequence[str], prefix: str = "") -> list[str]:
    return [
        f"{_spelled(name)} is renamed to {path!r}: {paths.path_problem(prefix + name) or 'its path is taken'}"
        for name, path in zip(names, mapped, strict=True)
        if path != prefix + name
    ]


def _spelled(name: str) -> str:
    """Show a decomposed name so that it can be told from its composed twin."""
    return quoted(name) if unicodedata.is_normalized("NFC", name) else ascii(name[:120])


def _with_parents(directory: str) -> list[str]:
    return [directory, *paths.parents(directory)]


def _nearest_path(name: str, prefix: str) -> str:
    if paths.path_problem(prefix + name) is None:
        return prefix + name
    escaped = _STRAY_SLASH.sub("%2F", _UNFIT.sub(_percent, name))
    *above, last = escaped.split("/", max(paths.MAX_DEPTH - 1 - prefix.count("/"), 0))
    path = prefix + "/".join(_fitted(part) for part in (*above, last.replace("/", "%2F")))
    return path if len(path.encode()) <= paths.MAX_PATH_BYTES else _tagged(path, _tag(name))


def _percent(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))


def _fitted(part: str) -> str:
    if part == "." or part.startswith(".."):
        rest = part.lstrip(".")
        part = "%2E" * (len(part) - len(rest)) + rest
    part = unicodedata.normalize("NFC", part)
    return part if 0 < len(part.encode()) <= paths.MAX_NAME_BYTES else _tagged(part, _tag(part))


def _tag(name: str) -> str:
    return "~" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]


def _tagged(path: str, tag: str) -> str:
    directory, _, name = _cut(path, paths.MAX_PATH_BYTES - len(tag)).rpartition("/")
    return paths.join(directory, _cut(name, paths.MAX_NAME_BYTES - len(tag)) + tag)


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")
