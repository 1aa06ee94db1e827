"""Changes that keep a text's syntax, so that the input gets past the tokenizer. Random bytes rarely do."""

from __future__ import annotations

import random
import re
from collections.abc import Sequence

_TOKEN = re.compile(rb'"[^"\n]*"|\[[^][\n]*\]|\{[^{}\n]*\}|[\w.+-]+')
_VALUES = (
    *(b'""', b'"/"', b'"a"', b'"\\u0000"', b'"\\ud800"', b"[]", b"{}", b"[[1]]", b"[{}]", b'[""]', b'["a"]'),
    *(b"null", b"true", b"0", b"-1", b"1.5", b"1e400", b"nan", b"inf", b"4294967296", b"9" * 20, b"9" * 5000),
    *(b"1979-05-27", b'"0001-01-01T00:00+23:59"', b'"9999-12-31"', b"[" * 1200 + b"]" * 1200),
)


def mutate(data: bytes, words: Sequence[str], choices: random.Random) -> bytes:
    """Replace, extend or repeat one token, or move, repeat or drop one line."""
    tokens = list(_TOKEN.finditer(data))
    if not tokens or choices.random() < 0.25:
        lines = data.split(b"\n")
        at = choices.randrange(len(lines))
        lines[at : at + choices.randrange(2)] = choices.choices(lines, k=choices.randrange(2))
        return b"\n".join(lines)
    token = choices.choice(tokens)
    word = choices.choice([*words, ""]).encode()
    inside = choices.randint(0, len(token[0]))
    new = choices.choice(
        (
            choices.choice(_VALUES),
            choices.choice(tokens)[0],
            word,
            token[0][:inside] + word + token[0][inside:],
            token[0][:inside] + word * 30 + token[0][inside:],
        )
    )
    return data[: token.start()] + new + data[token.end() :]
