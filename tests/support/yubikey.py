"""A stand-in for a YubiKey and its programs, as there is no emulator. Import the `yubikey` fixture."""

import os
import sys

import pytest

SECRET = bytes(range(20))

_PROGRAM = """#!{python} -IS
import hmac, os, sys
*arguments, challenge = sys.argv[1:]
assert arguments == {arguments!r}
if not os.path.exists({device!r}):
    sys.exit("ERROR: No YubiKey detected!")
print("Touch your YubiKey...", file=sys.stderr)
print(hmac.digest(open({device!r}, "rb").read(), bytes.fromhex(challenge), "sha1").hex())
"""
_ARGUMENTS = {"ykman": ["otp", "calculate", "2"], "ykchalresp": ["-2", "-x"]}


class YubiKey:
    def __init__(self, directory):
        self.directory = directory
        self._device = directory / "slot2"

    def install(self, name):
        """Leave `name` as the only program in `directory`."""
        for other in _ARGUMENTS:
            (self.directory / other).unlink(missing_ok=True)
        text = _PROGRAM.format(python=sys.executable, arguments=_ARGUMENTS[name], device=str(self._device))
        (self.directory / name).write_text(text)
        (self.directory / name).chmod(0o755)

    def plug_in(self, secret=SECRET):
        self._device.write_bytes(secret)

    def unplug(self):
        self._device.unlink()


@pytest.fixture
def yubikey(tmp_path_factory, monkeypatch):
    key = YubiKey(tmp_path_factory.mktemp("yubikey"))
    key.install("ykman")
    key.plug_in()
    monkeypatch.setenv("PATH", f"{key.directory}{os.pathsep}{os.environ['PATH']}")
    return key
