"""Running hushfs as a user does, and waiting for what it causes."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HUSHFS = str(Path(sys.executable).with_name("hushfs"))


def hushfs(*arguments, stdin=b"", code=0, env=None, **options):
    """Run a command with no terminal, and check its exit code unless `code` is None."""
    result = subprocess.run(
        [HUSHFS, *map(str, arguments)],
        input=stdin.encode() if isinstance(stdin, str) else stdin,
        capture_output=True,
        env=os.environ | (env or {}),
        start_new_session=True,
        timeout=90,
        **options,
    )
    assert code is None or result.returncode == code, result.stderr.decode()
    return result


def fails(error_class, *arguments, **options):
    """Check that a command gives one error line and that class's exit code, and return the line."""
    lines = hushfs(*arguments, code=error_class.exit_code, **options).stderr.decode().splitlines()
    [line] = [line for line in lines if not line.startswith("hushfs: warning:")]
    assert line.startswith("hushfs: error: ")
    return line


def wait_until(condition, timeout=15, what=None):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up after {timeout} s waiting for {what or condition}"
        time.sleep(0.01)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def need_programs(*names):
    if missing := [name for name in names if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}")


def need_root():
    if os.geteuid() != 0:
        pytest.skip("needs root, to mount and to act as other users")
