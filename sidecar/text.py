"""Text as users save it, and text made safe to print."""

from __future__ import annotations

import codecs

from sidecar.errors import InvalidInput

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, what: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 and drop a byte-order mark. Line endings stay as they are."""
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
    raise InvalidInput(
        f"{what} is not valid {encoding.upper()} at line {line}; it may be in a legacy code page",
        "save it as UTF-8, or convert it: iconv -f WINDOWS-1252 -t UTF-8",
    )


def detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a NUL beside each of the first two ASCII characters.
    nul_pattern = [byte == 0 for byte in data[:4]]
    if nul_pattern == [False, True, False, True]:
        return "utf-16-le"
    if nul_pattern == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8"


def printable(text: str) -> str:
    """Escape whatever could start a new line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def format_duration(seconds: float) -> str:
    whole = round(seconds)
    parts = []
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60), ("s", 1)):
        count, whole = divmod(whole, length)
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts[:2]) or "0s"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
