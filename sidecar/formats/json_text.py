"""JSON, with every number kept as it was typed."""

from __future__ import annotations

import json
import re
from typing import Any

from sidecar.errors import InvalidInput
from sidecar.formats import found
from sidecar.vault.layout import MAX_ENTRIES

# An unclosed string or comment runs to the end, so that the time stays linear.
_COMMENT = r"(?://|\#)[^\n]*+|/\*.*?(?:\*/|\Z)"
_GAP = rf"(?:\s++|{_COMMENT})*+"
_TOKEN = re.compile(
    rf"""(?P<string>"(?:[^"\\]++|\\.)*+"?)(?P<colon>(?={_GAP}:))?
      | (?P<comment>{_COMMENT})
      | (?P<last_comma>,(?={_GAP}[\]}}])) | (?P<open>[\[{{]) | (?P<close>[\]}}]) | ,""",
    re.VERBOSE | re.DOTALL,
)
#: Room for a full vault whose entries are objects with a few fields each.
_MAX_TOKENS = 16 * MAX_ENTRIES


def parse(text: str) -> Any:
    """Numbers come back as text. Comments and trailing commas, as editors allow them, are passed over."""
    try:
        return json.loads(_checked(text), parse_int=str, parse_float=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise _invalid(error.lineno) from None


def dump(values: dict[str, bytes]) -> bytes:
    texts = {key: found.as_text(key, value, "JSON") for key, value in values.items()}
    return (json.dumps(texts, indent=2, ensure_ascii=False) + "\n").encode()


def _invalid(line: int) -> InvalidInput:
    return InvalidInput(f"line {line} is not valid JSON", "look for a missing quote, comma or bracket")


def _checked(text: str) -> str:
    """Bound nesting and size, find repeated keys, and blank out what `json` would refuse."""
    levels: list[dict[str, int]] = []
    pieces, copied_to, commas = [], 0, 0
    for count, token in enumerate(_TOKEN.finditer(text)):
        kind = token.lastgroup
        found.check_totals(max(count * MAX_ENTRIES // _MAX_TOKENS, commas // 4))
        if kind is None:
            commas += 1
        elif kind == "open":
            levels.append({})
            if len(levels) > found.MAX_NESTING:
                raise found.too_deep(found.line_at(text, token.start()))
        elif kind == "close" and levels:
            levels.pop()
        elif kind == "colon" and levels:
            _note_key(text, token, levels[-1])
        elif kind in ("comment", "last_comma"):
            pieces += [text[copied_to : token.start()], " " + "\n" * token[0].count("\n")]
            copied_to = token.end()
    return "".join([*pieces, text[copied_to:]])


def _note_key(text: str, token: re.Match[str], positions: dict[str, int]) -> None:
    spelled = token["string"]
    try:
        key = json.loads(spelled, strict=False) if "\\" in spelled else spelled[1:-1]
    except json.JSONDecodeError:
        raise _invalid(found.line_at(text, token.start())) from None
    if key in positions:
        lines = found.line_at(text, token.start()), found.line_at(text, positions[key])
        raise found.duplicate_key(key, *lines)
    positions[key] = token.start()
    found.check_totals(len(positions))
