"""Serving short requests to clients that may be silent, slow or many."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Awaitable, Callable

import trio

from sidecar import errors
from sidecar.observe.log import Log

MAX_CONNECTIONS = 64
IO_TIMEOUT = 5.0

Answer = Callable[[bytes, socket.socket], Awaitable[bytes]]


async def serve_requests(
    listener: socket.socket, answer: Answer, log: Log, *, end: bytes, limit: int
) -> None:
    """Read each client's request up to `end` or `limit`, send the answer, and hang up."""
    listener.setblocking(False)
    still_talking: dict[trio.CancelScope, None] = {}

    async def converse(connection: socket.socket, scope: trio.CancelScope) -> None:
        stream = trio.SocketStream(trio.socket.from_stdlib_socket(connection))
        request = b""
        with scope, contextlib.suppress(trio.BrokenResourceError):
            scope.relative_deadline = IO_TIMEOUT
            while end not in request and len(request) <= limit and (more := await stream.receive_some(limit)):
                request += more
            still_talking.pop(scope, None)
            scope.deadline = float("inf")
            reply = await answer(request, connection) if request else b""
            scope.relative_deadline = IO_TIMEOUT
            await stream.send_all(reply)

    async def guard(connection: socket.socket, scope: trio.CancelScope) -> None:
        try:
            await converse(connection, scope)
        except Exception as error:
            log.warn_once(str(errors.unexpected(error)))
        finally:
            still_talking.pop(scope, None)
            connection.close()

    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                connection, _ = listener.accept()
            except OSError:  # the client gave up, or descriptors ran out
                await trio.sleep(0.01)
                continue
            # The oldest silent client makes room, so that idle connections cannot keep a probe out.
            if len(still_talking) >= MAX_CONNECTIONS:
                oldest = next(iter(still_talking))
                del still_talking[oldest]
                oldest.cancel()
            if len(nursery.child_tasks) >= 4 * MAX_CONNECTIONS:
                connection.close()
                continue
            still_talking[scope := trio.CancelScope()] = None
            nursery.start_soon(guard, connection, scope)
