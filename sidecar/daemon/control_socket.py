"""Creating the control socket, and telling a live daemon's from one that was left behind."""

from __future__ import annotations

import contextlib
import fcntl
import os
import socket
import stat
from collections.abc import Callable, Iterator

from sidecar.daemon.client import is_trusted
from sidecar.errors import AddressUnavailable
from sidecar.vault.files import make_private_directories

_ANOTHER = "name another with --socket"


@contextlib.contextmanager
def control_socket(path: str, warn: Callable[[str], None]) -> Iterator[socket.socket]:
    with contextlib.ExitStack() as cleanup:
        try:
            make_private_directories(os.path.dirname(path))
            _check_directory(path, warn)
            _claim(path, cleanup)
            listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
            os.fchmod(
                listener.fileno(), 0o600
            )  # bind gives the file this mode, with no moment of a wider one
            listener.bind(path)
            cleanup.callback(_remove, path)
            listener.listen(128)
        except OSError as error:
            cause = error.strerror or error
            raise AddressUnavailable(f"cannot create the control socket {path}: {cause}", _ANOTHER) from None
        yield listener


def _check_directory(path: str, warn: Callable[[str], None]) -> None:
    directory = os.path.dirname(path)
    if not is_trusted(os.lstat(directory).st_uid, path):
        raise AddressUnavailable(f"{directory} belongs to another user", _ANOTHER)
    if (mode := os.stat(directory).st_mode) & 0o022 and not mode & stat.S_ISVTX:
        warn(f"others can remove the control socket from {directory}; put it in a directory of its own")


def _claim(path: str, cleanup: contextlib.ExitStack) -> None:
    lock = os.open(f"{path}.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    cleanup.callback(os.close, lock)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise AddressUnavailable(f"another hushfs listens on {path}", _ANOTHER) from None
    cleanup.callback(_remove, f"{path}.lock")
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise AddressUnavailable(f"{path} exists and is no socket", _ANOTHER)
        os.unlink(path)


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
