"""Encodings that values arrive in."""

from __future__ import annotations

import base64
import binascii


def decode_base64(text: bytes) -> bytes | None:
    """Takes both alphabets, wrapped lines and missing padding. None if it is not base64."""
    compact = b"".join(text.split()).rstrip(b"=")
    try:
        return base64.b64decode(compact + b"=" * (-len(compact) % 4), altchars=b"-_", validate=True)
    except binascii.Error:
        return None
