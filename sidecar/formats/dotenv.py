"""`.env` files, in python-dotenv's dialect, without variable expansion.

Its parser is not used: it needs memory for each character of a quoted value, and quadratic time for blanks.
"""

from __future__ import annotations

import re

from sidecar.errors import InvalidInput
from sidecar.formats import found
from sidecar.formats.found import Found, Secret, quoted

_GAP = re.compile(r"(?:\s++|#[^\n]*+)*+")
_ASSIGNMENT = re.compile(
    r"""
    (?:export[^\S\n]++(?!=))? (?P<key>[^=\#\s'"]++) [^\S\n]*+ =
    (?: [^\S\n]*+ (?: '(?P<single>(?:[^'\\]++|\\.)*+)' | "(?P<double>(?:[^"\\]++|\\.)*+)" )
        [^\S\n]*+ (?:\#[^\n]*+)? (?=\n|\Z)
      | (?![^\S\n]*+['"]) (?P<bare>[^\n]*+) )
    """,
    re.VERBOSE | re.DOTALL,
)
#: A full line of `openssl rand -base64` or of `base64`, and a last line.
_WRAPPED_BASE64 = re.compile(rb"[A-Za-z0-9+/]{64}(?:[A-Za-z0-9+/]{12})?")
_PADDED = re.compile(r"[A-Za-z0-9+/]+==?")
_COMMENT = re.compile(r"\s#")
_SINGLE_ESCAPE = re.compile(r"\\([\\'])")
_DOUBLE_ESCAPE = re.compile(r"""\\([\\'"abfnrtv])""")
_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
#: Escapes that Node's dotenv or a shell would leave as they stand.
_DISPUTED = {"single": frozenset("\\"), "double": frozenset("abftv'")}

_KEY = re.compile(r"""[^=#\s'"]+""")
_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z0-9_./:@+,=%-]*")
_LITERAL_BREAKERS = re.compile(r"['\r]|\\\\|\\\Z")


def parse(text: str) -> Found:
    """`text` has only \\n for line endings."""
    secrets: list[Secret] = []
    notes = []
    lines: dict[str, int] = {}
    line, counted_to, position = 1, 0, 0
    while (position := _skip_gap(text, position)) < len(text):
        line += text.count("\n", counted_to, position)
        counted_to = position
        match = _ASSIGNMENT.match(text, position)
        if match is None:
            raise InvalidInput(
                f"line {line} is not KEY=value",
                "look for a missing = or quote, or text after a closing quote",
            )
        key, position = match["key"], match.end()
        if key in lines:
            raise found.duplicate_key(key, line, lines[key])
        if _is_base64_tail(match, secrets[-1].value if secrets else b""):
            raise InvalidInput(
                f"line {line} looks like the end of a value that spans lines", "put that value in quotes"
            )
        lines[key] = line
        found.check_totals(len(lines))
        # Escapes can halve a value at most, and undoing them is slow.
        found.check_value_size(key, len(match["single"] or match["double"] or "") // 2)
        value, doubt = _value(match)
        if doubt:
            notes.append(f"line {line}: in the value of {quoted(key)}, {doubt}")
        secrets.append(Secret(key, found.as_bytes(key, value)))
    return Found("dotenv", found.bounded(secrets), notes)


def has_assignment_at(text: str, position: int) -> bool:
    return _ASSIGNMENT.match(text, position) is not None


def dump(values: dict[str, bytes]) -> bytes:
    return "".join(f"{_checked_key(key)}={_quote(key, value)}\n" for key, value in values.items()).encode()


def cautions(values: dict[str, bytes]) -> list[str]:
    """Name the values that no spelling protects from every reader."""
    notes = []
    for key, value in values.items():
        if b"${" in value and b"}" in value.partition(b"${")[2]:
            notes.append(
                f"the value of {quoted(key)} holds ${{...}}, which python-dotenv expands even in single "
                "quotes unless it is given interpolate=False"
            )
        elif _LITERAL_BREAKERS.search(value.decode(errors="replace")):
            notes.append(f"the value of {quoted(key)} needs escapes, which a shell may read differently")
    return notes


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _is_base64_tail(match: re.Match[str], previous: bytes) -> bool:
    """Padding reads as an assignment, which would cut a secret short and print its end as a name."""
    key = match["key"]
    if _WRAPPED_BASE64.fullmatch(previous) and _PADDED.fullmatch(match[0]) and len(match[0]) % 4 == 0:
        return key != key.upper() or match["bare"] == "="
    return match["bare"] == "=" and len(key) % 4 == 2 and key not in (key.upper(), key.lower())


def _value(match: re.Match[str]) -> tuple[str, str]:
    """The value, and what another dialect would have read differently."""
    if (bare := match["bare"]) is not None:
        comment = _COMMENT.search(bare)
        if comment is None:
            return bare.strip(), ""
        is_plainly_comment = bare[comment.end() : comment.end() + 1] in ("", " ", "#")
        return bare[: comment.start()].strip(), "" if is_plainly_comment else "' #' was read as a comment"
    style, escape = ("single", _SINGLE_ESCAPE) if match["double"] is None else ("double", _DOUBLE_ESCAPE)
    seen = set()

    def unescape(each: re.Match[str]) -> str:
        seen.add(each[1])
        return _CONTROLS.get(each[1], each[1])

    value = escape.sub(unescape, match[style])
    return value, "a backslash was read as an escape" if seen & _DISPUTED[style] else ""


def _checked_key(key: str) -> str:
    if not _KEY.fullmatch(key) or not key.isprintable():
        raise found.cannot_hold("a .env file", key, "a key has no blank, quote, = or #")
    return key


def _quote(key: str, value: bytes) -> str:
    text = found.as_text(key, value, "a .env file")
    if "\0" in text:
        raise found.cannot_hold("a .env file", key, "its value has a NUL byte")
    if _NEEDS_NO_QUOTES.fullmatch(text) and text != "=":
        return text
    if not _LITERAL_BREAKERS.search(text):
        return f"'{text}'"
    text = text.replace("\\", "\\\\")
    # Compose expands $ in double quotes, but only they can spell a carriage return.
    if "\r" not in text and ("$" in text or "`" in text):
        return "'" + text.replace("'", "\\'") + "'"
    return '"' + text.replace('"', '\\"').replace("\r", "\\r").replace("\n", "\\n") + '"'
