"""Tells the formats that can be served apart, by content."""

from __future__ import annotations

from sidecar.errors import Unsupported
from sidecar.formats.native import NativeFormat
from sidecar.vault import layout
from sidecar.vault.store import StoreFormat


def detect_store(data: bytes, *, lenient: bool = False) -> StoreFormat:
    if layout.is_vault(data):
        return NativeFormat(lenient=lenient)
    # Late, so that those who have only a native vault never load the others.
    from sidecar.formats import dvb, dvb_layout, keyp

    if dvb_layout.is_dvb(data):
        return dvb.DvbFormat()
    if keyp.is_keyp(data):
        return keyp.KeypFormat()
    raise Unsupported(
        "this is not a vault that hushfs can serve", "`hushfs import FILE` reads many more formats"
    )
