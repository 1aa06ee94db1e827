"""Writing to a descriptor without ever waiting for it."""

from __future__ import annotations

import contextlib
import os
import select
import stat


class Outlet:
    """Keeps what the descriptor will not take yet, so that a stalled pipe cannot stop the daemon.

    It polls and leaves O_NONBLOCK alone, as other processes share that flag on standard output.
    """

    def __init__(self, descriptor: int, capacity: int = 1 << 20) -> None:
        self.descriptor = descriptor
        self.backlog = b""
        self.failure = ""
        self._capacity = capacity
        self._poll = None
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            if descriptor <= 2 and os.isatty(descriptor):
                # A terminal that polls as writable can still block, so we need a flag of our own.
                with contextlib.suppress(OSError):
                    flags = os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY
                    self.descriptor = os.open(f"/proc/self/fd/{descriptor}", flags)
            self._poll = select.poll()
            self._poll.register(self.descriptor, select.POLLOUT)

    @property
    def is_full(self) -> bool:
        return len(self.backlog) > self._capacity

    def write(self, data: bytes) -> bool:
        self.backlog += data
        return self.flush()

    def flush(self) -> bool:
        """Whether everything has been written."""
        try:
            while self.backlog:
                if self._poll is None:
                    written = os.write(self.descriptor, self.backlog)
                elif self._poll.poll(0):
                    # A pipe that polls as writable takes this much without blocking.
                    written = os.write(self.descriptor, self.backlog[: select.PIPE_BUF])
                else:
                    self.failure = "its reader has stalled"
                    return False
                self.backlog = self.backlog[written:]
        except OSError as error:
            self.failure = error.strerror or "write failed"
            return False
        return True
