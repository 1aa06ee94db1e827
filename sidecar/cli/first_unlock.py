"""Asking for a factor when `serve` starts. `hushfs unlock` does it, so no passphrase enters the daemon."""

from __future__ import annotations

import json
import os
import signal
import stat
import subprocess
import sys

import trio

from sidecar import errors
from sidecar.cli.options import VaultOptions
from sidecar.daemon.local import LocalSource
from sidecar.errors import FactorUnavailable


class FirstUnlock:
    def __init__(self, socket: str, options: VaultOptions, flagged_source: str) -> None:
        self._socket = socket
        self._options = options
        self._flagged_source = flagged_source

    async def ask(self, source: LocalSource) -> str | None:
        """Raises if the answer is wrong. Returns why the source stays locked, if there was no answer."""
        factors = self._options.factors if source.name == self._flagged_source else source.config.factors
        flags = [f"--{name}" for name in ("recovery", "emergency") if getattr(factors, name)]
        if source.config.passphrase_file and not flags:
            return f"it waits for {source.config.passphrase_file}"
        can_ask = _has_answers()
        if not can_ask and not flags and "keychain" not in source.methods:
            return "run `hushfs unlock`"
        flags += ["--config", path] if (path := self._options.config_path) else []
        command = [sys.executable, "-P", "-m", "sidecar", "unlock", source.name, "--json", *flags]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_cancel_once_loaded, source, nursery.cancel_scope)
            result = await trio.run_process(
                [*command, "--socket", self._socket],
                stdin=None if can_ask else subprocess.DEVNULL,
                start_new_session=not can_ask,
                capture_stdout=True,
                check=False,
                deliver_cancel=_interrupt,
            )
            nursery.cancel_scope.cancel()
            failure = _failure(result)
            if failure and (factors or not isinstance(failure, FactorUnavailable)):
                raise failure
            return f"{failure.message}; run `hushfs unlock`" if failure else None
        return None


def _has_answers() -> bool:
    """Whether standard input is a pipe or a file, or a terminal that has us in the foreground."""
    try:
        mode = os.fstat(0).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISREG(mode) or os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False


def _failure(result: subprocess.CompletedProcess[bytes]) -> errors.HushfsError | None:
    if result.returncode == 0:
        return None
    try:
        return errors.from_dict(json.loads(result.stdout))
    except ValueError:
        return FactorUnavailable("the prompt was left")


async def _cancel_once_loaded(source: LocalSource, prompt: trio.CancelScope) -> None:
    """Someone may unlock from another terminal."""
    while not source.has_loaded:
        await trio.sleep(0.5)
    await trio.sleep(0.5)  # or it was the prompt, which is about to end by itself
    prompt.cancel()


async def _interrupt(process: trio.Process) -> None:
    process.send_signal(signal.SIGINT)  # which lets it turn the terminal's echo back on
    await trio.sleep(0.3)
    process.kill()
