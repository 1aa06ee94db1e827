"""`status`, `lock`, `wait` and `relay`: the commands that only talk to the daemon."""

from __future__ import annotations

import contextlib
import json
import sys
import time
from typing import Any

import click

from sidecar.cli import output
from sidecar.cli.connecting import FILE, Command, find_socket, socket_option
from sidecar.daemon.client import MAX_REPLY_BYTES, Client
from sidecar.durations import parse_duration
from sidecar.errors import HushfsError, InvalidInput, NotPermitted, TimedOut, UsageError, VaultLocked
from sidecar.text import format_duration, printable

_WAIT_STEP = 0.05


def _daemon_options(command: Command) -> Command:
    config = click.option("--config", type=FILE, metavar="FILE", help="A config that names the socket.")
    return socket_option(config(command))


@click.command("status")
@click.argument("source", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--check", is_flag=True, help="Print nothing, and fail unless the daemon is healthy and ready.")
@_daemon_options
def status_command(
    source: str | None, as_json: bool, check: bool, socket: str | None, config: str | None
) -> None:
    """Show whether the daemon is locked, and when it will lock."""
    client = Client(find_socket(socket, config))
    if check:
        client.call("check")
    elif as_json:
        output.print_json(client.call("status", source=source))
    else:
        _print_status(client.call("status", source=source))


def _print_status(status: dict[str, Any]) -> None:
    facts = [f"mode {status['mode']}", "ready" if status["ready"] else "not ready"]
    facts += ["auto-unlock"] * status["auto_unlock"]
    facts += [f"metrics on {status['metrics']}"] if status["metrics"] else []
    print(printable(f"{status['mount']} is {status['state']} ({', '.join(facts)})"), end="\n\n")
    rows = []
    for source in status["sources"]:
        is_locked, left = source["state"] == "locked", source["locks_in_seconds"]
        rows.append(
            [
                source["name"],
                source["prefix"],
                f"{source['state']} ({source['locked_because'] if is_locked else source['method']})",
                "" if is_locked else "never" if left is None else format_duration(left),
                str(source["secrets"]),
                source["path"] or "",
            ]
        )
    output.print_table(["SOURCE", "PREFIX", "STATE", "LOCKS IN", "SECRETS", "FILE"], rows)
    for problem in status["problems"]:
        print(printable(f"The daemon has a problem: {problem}"))
    for source in status["sources"]:
        if source["problem"]:
            print(printable(f"{source['name']} has a problem: {source['problem']}"))


@click.command("lock")
@click.argument("source", required=False)
@_daemon_options
def lock_command(source: str | None, socket: str | None, config: str | None) -> None:
    """Lock now, and stay locked even with --auto-unlock.

    When it returns, the keys are gone and no descriptor gives another byte. In mode files, the
    files are removed, but a descriptor that is open already still reads.
    """
    Client(find_socket(socket, config)).call("lock", source=source)
    output.say(f"Locked {source}." if source else "Locked.")


@click.command("wait")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("--timeout", default="60s", show_default=True, metavar="DURATION", help="0 waits for ever.")
@click.option("--json", "as_json", is_flag=True, help="Print an error as JSON.")
@_daemon_options
def wait_command(
    paths: tuple[str, ...], timeout: str, as_json: bool, socket: str | None, config: str | None
) -> None:
    """Wait until the daemon runs and these secrets can be read.

    With no PATH, wait for every source and for the paths that the config requires.
    """
    import signal

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # as PID 1 it would otherwise be ignored
    try:
        seconds = parse_duration(timeout) or float("inf")
    except InvalidInput as error:
        raise UsageError(error.message, error.hint) from None
    deadline, address = time.monotonic() + seconds, find_socket(socket, config)
    while True:
        client = Client(address, timeout=min(max(deadline - time.monotonic(), 1), 60))
        try:
            client.call("readable", paths=paths)
            return
        except (InvalidInput, NotPermitted):
            raise
        except HushfsError as error:
            if time.monotonic() >= deadline:
                error.message = f"gave up after {timeout}: {error.message}"
                raise (
                    error if isinstance(error, VaultLocked) else TimedOut(error.message, error.hint)
                ) from None
        time.sleep(_WAIT_STEP)


@click.command("relay", hidden=True)
@socket_option
def relay_command(socket: str | None) -> None:
    """The far end of `unlock --via`: passes lines between standard input and the control socket."""
    client = Client(find_socket(socket))
    with contextlib.suppress(BrokenPipeError):
        while request := sys.stdin.buffer.readline(MAX_REPLY_BYTES):
            try:
                output.write_bytes(client.exchange(request).rstrip(b"\n") + b"\n")
            except HushfsError as error:
                output.write_bytes(json.dumps({"error": error.as_dict()}).encode() + b"\n")
