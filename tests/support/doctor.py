"""Running `hushfs doctor`, and reading what it prints under --json."""

import ctypes
import json
import os

from sidecar import host
from sidecar.errors import CheckFailed
from tests.support.commands import hushfs

_CLONE_NEWNS, _MS_REC_PRIVATE, _MNT_DETACH = 0x20000, 0x44000, 2


def run_doctor(*arguments, **options):
    """Doctor reports any dead mount in sight, so those of tests that run beside this one are hidden."""
    named = " ".join(map(str, arguments))

    def hide_other_mounts():
        libc = ctypes.CDLL(None)
        if libc.unshare(_CLONE_NEWNS) == 0 and libc.mount(None, b"/", None, _MS_REC_PRIVATE, None) == 0:
            for mount in reversed(host.mounts()):
                scratch = "/".join(mount.point.split("/")[:4])
                if mount.fstype == "fuse.hushfs" and scratch not in named:
                    libc.umount2(os.fsencode(mount.point), _MNT_DETACH)

    return hushfs("doctor", *arguments, preexec_fn=hide_other_mounts, **options)


class Report:
    def __init__(self, result):
        assert result.returncode in (0, CheckFailed.exit_code), result.stderr
        document = json.loads(result.stdout)
        self.checks, self.sources = document["checks"], document["sources"]
        self.failed = {each["check"] for each in self.checks if each["status"] == "failed"}
        assert document["ok"] == (result.returncode == 0) == (not self.failed)
        assert all(each["fix"] for each in self.checks if each["status"] != "ok")

    def __getitem__(self, check):
        [finding] = [each for each in self.checks if each["check"] == check]
        return finding
