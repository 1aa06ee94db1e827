"""HMAC-SHA1 challenge-response with slot 2 of a YubiKey, through Yubico's own programs."""

from __future__ import annotations

import re

from sidecar.errors import FactorUnavailable

#: A key that wants a touch gives up by itself after 15 seconds.
TIMEOUT = 30.0
_COMMANDS = (("ykman", "otp", "calculate", "2"), ("ykchalresp", "-2", "-x"))
_HINT = "plug it in and touch it when it blinks; slot 2 must hold a challenge-response secret"


def respond(challenge: bytes) -> bytes:
    """The 20-byte response. The challenge goes on a command line, so it must be no secret."""
    import shutil
    import subprocess

    command = next((each for each in _COMMANDS if shutil.which(each[0])), None)
    if command is None:
        raise FactorUnavailable("neither ykman nor ykchalresp is installed", "install yubikey-manager")
    try:
        result = subprocess.run(
            [*command, challenge.hex()], stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT
        )
    except subprocess.TimeoutExpired:
        raise FactorUnavailable(f"the YubiKey did not answer within {TIMEOUT:g} s", _HINT) from None
    except OSError as error:
        raise FactorUnavailable(f"cannot run {command[0]}: {error.strerror}", "install it again") from None
    if result.returncode:
        complaint = result.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        raise FactorUnavailable(f"{command[0]} got no response from a YubiKey: {complaint}", _HINT)
    if not (response := re.search(rb"^([0-9a-fA-F]{40})\s*$", result.stdout, re.MULTILINE)):
        raise FactorUnavailable(f"{command[0]} printed no HMAC-SHA1 response", _HINT)
    return bytes.fromhex(response[1].decode())
