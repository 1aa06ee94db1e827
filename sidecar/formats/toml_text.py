"""TOML, bounded before `tomllib` sees it, and with every value kept as it was typed."""

from __future__ import annotations

import itertools
import re
import tomllib
from typing import Any

from sidecar.errors import InvalidInput, LimitExceeded
from sidecar.formats import found
from sidecar.vault.layout import MAX_ENTRIES

# An unclosed string runs to the end, so that no character is scanned twice.
_TOKEN = re.compile(
    r"""(?P<string> "{3}(?:[^"\\]++|\\.|"(?!""))*+"{0,5} | '{3}(?:[^']++|'(?!''))*+'{0,5}
                  | "(?:[^"\\]++|\\.)*+"? | '[^']*+'? )
      | (?P<comment>\#[^\n]*+)
      | (?P<bare>(?:\d{4}-\d\d-\d\d[ ](?=\d\d:))?[\w+.:-]++)
      | [\[\]{}=,] | \n\s*+""",
    re.VERBOSE | re.DOTALL,
)
_LITERAL = re.compile(r"[\d+-].*|true|false|inf|nan")
_PLACE = re.compile(r"\(at line (\d+), column \d+\)\Z")
_REPEATS = ("Cannot overwrite", "Cannot declare", "Cannot mutate", "Cannot redefine", "Duplicate inline")
_TOKENS_PER_KEY = 10


def parse(text: str, *, as_typed: bool = True, keys_per_entry: int = 1) -> dict[str, Any]:
    """With `as_typed`, numbers, booleans and dates come back as their own text."""
    literals = _find_literals(text, keys_per_entry)
    if as_typed:
        edges = [0, *(edge for span in literals for edge in span), len(text)]
        text = '"'.join(text[start:end] for start, end in itertools.pairwise(edges))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    except ValueError:  # an integer of thousands of digits
        cause = ""
    place = _PLACE.search(cause)
    line = place[1] if place else found.line_at(text, len(text.rstrip()))
    if cause.startswith(_REPEATS):
        raise InvalidInput(f"line {line} repeats a key or a table", "remove or rename one of the two")
    raise InvalidInput(f"line {line} is not valid TOML", "look for a missing quote or bracket")


def _find_literals(text: str, keys_per_entry: int) -> list[tuple[int, int]]:
    """Where the unquoted values are. Stops at nesting, by brackets or by dotted keys, past the limit."""
    spans, brackets = [], []
    expects_value, dots, scalars, tables = False, 0, 0, 0
    for count, token in enumerate(_TOKEN.finditer(text)):
        kind, mark = token.lastgroup, text[token.start()]
        if kind == "bare" and not expects_value:
            dots += token[0].count(".")
            tables += token[0].count(".")
        elif kind in ("bare", "string"):
            scalars += expects_value
            # Straight after a quote it is a mistake, which one more quote could turn into a string.
            if kind == "bare" and _LITERAL.fullmatch(token[0]) and text[token.start() - 1] != '"':
                spans.append(token.span())
        elif mark == "=":
            expects_value, dots = True, 0
        elif mark == "{" or (mark == "[" and expects_value):
            brackets.append(mark)
            expects_value, tables = mark == "[", tables + 1
        elif mark == "[":
            tables += not text.startswith("[", token.end())
        elif mark in "]}" and brackets:
            brackets.pop()
        elif mark == ",":
            expects_value = brackets[-1:] == ["["]
        elif mark == "\n" and not brackets:
            expects_value, dots = False, 0
        if len(brackets) + dots >= found.MAX_NESTING:
            raise found.too_deep(found.line_at(text, token.start()))
        if tables > MAX_ENTRIES:  # tomllib takes a kilobyte for each, and ".a" makes one
            raise LimitExceeded(
                f"there are more than {MAX_ENTRIES} tables, lists and dots in keys", "split it"
            )
        found.check_totals(max(count // _TOKENS_PER_KEY, scalars) // keys_per_entry)
    return spans
