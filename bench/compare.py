"""hushfs beside its peers. Their turns alternate, so that a noisy moment hits them alike."""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from statistics import median, quantiles
from typing import NamedTuple

from bench import probes
from bench.peers import FIRST, Agent, Gocryptfs, Hushfs, Sops, make_secrets, write_tree
from sidecar.vault import crypto
from tests.support.commands import HUSHFS
from tests.support.daemon import Daemon
from tests.support.openbao import OpenBao

SECRETS = 1000
ROUNDS = 15
READERS = 16
IDLE_SECONDS = 20


class Row(NamedTuple):
    what: str
    unit: str
    #: hushfs first.
    figures: dict[str, float]
    #: The peer of the ratio, or None for a target in the row's own unit.
    against: str | None
    target: float
    more_is_better: bool = False

    @property
    def score(self) -> float:
        return self.figures["hushfs"] / (self.figures[self.against] if self.against else 1)

    @property
    def is_met(self) -> bool:
        return self.score >= self.target if self.more_is_better else self.score <= self.target


def in_turns(rounds: int, scale: float, actions: dict[str, Callable[[], float]]) -> dict[str, float]:
    samples = [{name: action() for name, action in actions.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in samples) * scale for name in actions}


def time_to_enter(serving: Callable[[], AbstractContextManager[object]]) -> float:
    start = time.perf_counter()
    with serving():
        return time.perf_counter() - start


def compare(directory: Path) -> Iterator[Row]:
    secrets = make_secrets(SECRETS)
    ours, gocryptfs = Hushfs(directory / "hushfs", secrets), Gocryptfs(directory / "gocryptfs", secrets)
    write_tree(directory / "tmpfs", secrets)
    with ours.serving(), gocryptfs.serving():
        yield from _opens({"hushfs": ours.mount, "gocryptfs": gocryptfs.mount, "tmpfs": directory / "tmpfs"})
    with OpenBao(directory) as server:
        agent, sops = Agent(directory / "agent", secrets, server), Sops(directory / "sops", secrets)
        servers = {"hushfs": ours, "gocryptfs": gocryptfs, "agent": agent}
        starts = {name: lambda peer=peer: time_to_enter(peer.serving) for name, peer in servers.items()}
        figures = in_turns(ROUNDS, 1e3, starts | {"sops": lambda: probes.timed(sops.read_first)})
        yield Row("start to first secret", "ms", figures, "gocryptfs", 1.5)
        yield from _footprint(ours, gocryptfs, agent)
    yield from _commands(ours)


def _lock_as_if_idle(daemon: Daemon) -> None:
    """Unlike `hushfs lock`, this leaves auto-unlock armed."""
    os.kill(daemon.pids()[1], signal.SIGKILL)
    daemon.wait_for_state("locked")
    time.sleep(0.5)


def _opens(roots: dict[str, Path]) -> Iterator[Row]:
    times: dict[str, list[float]] = {name: [] for name in roots}
    for _ in range(4 * ROUNDS):
        for name, root in roots.items():
            times[name] += probes.open_times(root / FIRST, 550)[50:]
    what = "warm open + read + close"
    yield Row(
        f"{what}, median", "µs", {name: median(each) * 1e6 for name, each in times.items()}, "gocryptfs", 0.8
    )
    worst = {name: quantiles(each, n=100)[98] * 1e6 for name, each in times.items()}
    yield Row(f"{what}, p99", "µs", worst, "gocryptfs", 1)

    def crowd(root: Path) -> Callable[[], float]:
        return lambda: probes.opens_per_second([root / f"service0/secret{n}" for n in range(READERS)], 1)

    rates = in_turns(5, 1, {name: crowd(root) for name, root in roots.items()})
    yield Row(f"opens with {READERS} readers", "/s", rates, "gocryptfs", 1, more_is_better=True)


def _footprint(ours: Hushfs, gocryptfs: Gocryptfs, agent: Agent) -> Iterator[Row]:
    with (
        ours.serving("--auto-unlock") as daemon,
        gocryptfs.serving() as mounted,
        agent.serving() as rendering,
    ):
        for root in (ours.mount, gocryptfs.mount):
            assert {name: probes.read_once(root / name) for name in ours.secrets} == ours.secrets
        daemon.http("/metrics")
        pids = {"hushfs": daemon.pids(), "gocryptfs": [mounted.pid], "agent": [rendering.pid]}
        before = {name: probes.cpu_seconds(each) for name, each in pids.items()}
        time.sleep(IDLE_SECONDS)
        idle = {
            name: (probes.cpu_seconds(each) - before[name]) / IDLE_SECONDS * 100
            for name, each in pids.items()
        }
        yield Row("idle CPU", "% of a core", idle, None, 0.1)
        yield Row(
            "memory (PSS), unlocked",
            "MiB",
            {name: probes.memory(each) for name, each in pids.items()},
            None,
            60,
        )
        _lock_as_if_idle(daemon)
        yield Row("memory (PSS), locked", "MiB", {"hushfs": probes.memory(daemon.pids())}, None, 40)


def _commands(ours: Hushfs) -> Iterator[Row]:
    with ours.serving("--auto-unlock") as daemon:

        def auto_unlock() -> float:
            _lock_as_if_idle(daemon)
            return probes.timed(lambda: probes.read_once(ours.mount / FIRST))

        def argon2id() -> float:
            return probes.timed(lambda: crypto.argon2id(b"passphrase", bytes(16), crypto.DEFAULT_COST))

        figures = in_turns(ROUNDS, 1e3, {"hushfs": auto_unlock, "bare Argon2id": argon2id})
        yield Row("a read that auto-unlocks", "ms", figures, "bare Argon2id", 2)

        def set_to_readable() -> float:
            ours.set("service0/secret1", value := os.urandom(16).hex().encode())
            return probes.timed(lambda: probes.await_value(ours.mount / "service0/secret1", value))

        yield Row(
            "`set` returns until it is readable",
            "ms",
            in_turns(ROUNDS, 1e3, {"hushfs": set_to_readable}),
            None,
            100,
        )

        def command(*words: object) -> Callable[[], float]:
            return lambda: probes.timed(lambda: probes.run(*words))

        commands = {"hushfs": command(HUSHFS, "status", "--socket", daemon.socket)}
        figures = in_turns(
            3 * ROUNDS, 1e3, commands | {"python -c pass": command(sys.executable, "-c", "pass")}
        )
        yield Row("`hushfs status`", "ms", figures, "python -c pass", 5)

    def stop() -> float:
        with ours.serving() as daemon, open(ours.mount / FIRST, "rb") as held:
            held.read()
            return probes.timed(lambda: (daemon.process.terminate(), daemon.process.wait()))

    yield Row("SIGTERM to exit, with a file open", "ms", in_turns(5, 1e3, {"hushfs": stop}), None, 1000)
