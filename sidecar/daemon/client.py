"""The command line's end of the control socket. It imports little, so that `status` is quick."""

from __future__ import annotations

import json
import os
import socket
import struct
import sys
from typing import Any

from sidecar import errors
from sidecar.errors import DaemonUnreachable, NotPermitted, TimedOut
from sidecar.locations import default_socket

MAX_REPLY_BYTES = 1 << 20
TIMEOUT = 60.0


def peer_credentials(connection: Any) -> tuple[int, int, int]:
    """The pid, uid and gid at the other end of a Unix socket."""
    pid, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, uid, gid


def is_trusted(owner: int, path: str) -> bool:
    """A stranger's socket in /tmp must not get an unlock key. Root vouches for a path by naming it."""
    return owner in (0, os.geteuid()) or (os.geteuid() == 0 and path != default_socket())


class Client:
    """One JSON line out and one back, on a connection of its own."""

    def __init__(self, path: str, timeout: float = TIMEOUT) -> None:
        self.path = path
        self.timeout = timeout

    def call(self, command: str, **fields: Any) -> dict[str, Any]:
        line = self.exchange(json.dumps({"command": command, **fields}).encode() + b"\n")
        try:
            reply = json.loads(line)
        except ValueError:
            reply = None
        if not isinstance(reply, dict):
            raise DaemonUnreachable("the daemon gave no valid answer", "see its log")
        if "error" in reply:
            raise errors.from_dict(reply["error"])
        return reply

    def exchange(self, request: bytes) -> bytes:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(self.timeout)
            try:
                connection.connect(self.path)
                self._check_server(connection)
                connection.sendall(request)
                with connection.makefile("rb") as replies:
                    return replies.readline(MAX_REPLY_BYTES)
            except TimeoutError:
                raise TimedOut(f"the daemon at {self.path} does not answer", "see its log") from None
            except PermissionError:
                raise NotPermitted(f"you may not use {self.path}", "run this as the daemon's user") from None
            except OSError as error:
                raise DaemonUnreachable(
                    f"no daemon answers at {self.path}: {error.strerror or error}",
                    "start one with `hushfs serve`, or name its socket with --socket",
                ) from None

    def _check_server(self, connection: socket.socket) -> None:
        if sys.platform == "linux" and not is_trusted(uid := peer_credentials(connection)[1], self.path):
            raise NotPermitted(
                f"{self.path} belongs to another user (uid {uid})", "name your own with --socket"
            )
