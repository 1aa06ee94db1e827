"""How hushfs grows with the number of secrets and of rules."""

from __future__ import annotations

import json
import os
from pathlib import Path
from statistics import median

from bench import probes
from bench.compare import time_to_enter
from bench.peers import FIRST, Hushfs, make_secrets
from tests.support.commands import HUSHFS

SIZES = ((1000, 10), (10_000, 100), (100_000, 1000))
ROUNDS = 3


def scale(directory: Path) -> dict[str, dict[str, float]]:
    return {
        f"{secrets:,} secrets, {rules:,} rules": _measure(
            Hushfs(directory / str(secrets), make_secrets(secrets), rules)
        )
        for secrets, rules in SIZES
    }


def _measure(ours: Hushfs) -> dict[str, float]:
    figures = {"start to first secret, ms": median(time_to_enter(ours.serving) for _ in range(ROUNDS)) * 1e3}
    with ours.serving() as daemon:
        figures["warm open, µs"] = median(probes.open_times(ours.mount / FIRST, 20_000)) * 1e6
        figures["memory (PSS), MiB"] = probes.memory(daemon.pids())
        sets, waits = [], []
        for value in (b"%d" % number for number in range(ROUNDS)):
            sets.append(probes.timed(lambda value=value: ours.set("service0/secret1", value)))
            waits.append(
                probes.timed(lambda value=value: probes.await_value(ours.mount / "service0/secret1", value))
            )
        figures["`set`, ms"], figures["`set` returns until it is readable, ms"] = (
            median(sets) * 1e3,
            median(waits) * 1e3,
        )
        listed: list[str] = []
        walk = os.walk(ours.mount)
        figures["first listing of every name, ms"] = 1e3 * probes.timed(
            lambda: [listed.extend(each[2]) for each in walk]
        )
        assert len(listed) == len(ours.secrets)
    source = ours.directory / "import.json"
    source.write_text(
        json.dumps({name.replace("/", "-"): value.decode() for name, value in ours.secrets.items()})
    )
    command = (HUSHFS, "import", source, "--prefix", "imported", "--vault", ours.vault, *ours.factor)
    figures["import of as many again, ms"] = probes.timed(lambda: probes.run(*command)) * 1e3
    return figures
