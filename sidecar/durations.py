"""Durations as users write them."""

from __future__ import annotations

import re

from sidecar.errors import InvalidInput

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_NUMBER = r"[0-9]{1,10}(?:\.[0-9]+)?"
_TERM = rf"({_NUMBER})(ms|s|m|h|d)"


def parse_duration(text: str) -> float:
    """Read "90", "15m" or "1h 30m" as seconds."""
    compact = "".join(text.lower().split())
    if re.fullmatch(_NUMBER, compact):
        return float(compact)
    if not re.fullmatch(f"(?:{_TERM})+", compact):
        raise InvalidInput(f"{text!r} is not a duration", "write it like 90s, 15m or 1h30m")
    return sum(float(number) * _UNITS[unit] for number, unit in re.findall(_TERM, compact))
