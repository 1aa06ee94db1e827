"""Fuzzes each target in a process of its own, and says what was found."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from fuzz.targets import TARGETS

ROOT = Path(__file__).parents[1]
WORK = Path(".cache", "fuzz")
#: An input that takes longer, or more memory, is a finding too.
LIMITS = ("-max_len=8192", "-timeout=10", "-rss_limit_mb=1024")


class Outcome(NamedTuple):
    name: str
    failed: bool
    log: str

    def last(self, pattern: str) -> str:
        return ["-", *re.findall(pattern, self.log)][-1]


def fuzz(name: str, seconds: int) -> Outcome:
    target, work = TARGETS[name], WORK / name
    for directory in ("corpus", "seeds"):
        (ROOT / work / directory).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (ROOT / work / "seeds" / str(number)).write_bytes(seed)
    command = [sys.executable, "-m", "fuzz.worker", name, f"{work}/corpus", f"{work}/seeds", *LIMITS]
    command += [f"-max_total_time={seconds}", f"-artifact_prefix={work}/", "-print_final_stats=1"]
    if target.words:
        escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words)
        (ROOT / work / "words").write_text("".join(f'"{word}"\n' for word in escaped))
        command.append(f"-dict={work}/words")
    with open(ROOT / work / "log", "w+", errors="replace") as log:
        code = subprocess.run(command, cwd=ROOT, stdout=log, stderr=log, check=False).returncode
        log.seek(0)
        return Outcome(name, code != 0, log.read())


def report(outcome: Outcome) -> None:
    inputs, edges = outcome.last(r"number_of_executed_units: (\d+)"), outcome.last(r" cov: (\d+)")
    print(f"{outcome.name:16} {inputs:>9} {edges:>6}  {'FAILED' if outcome.failed else 'ok'}", flush=True)
    if outcome.failed:
        print(f"    log:    {WORK / outcome.name / 'log'}")
        if (saved := outcome.last(r"Test unit written to (\S+)")) != "-":
            print(f"    replay: {sys.executable} -m fuzz.worker {outcome.name} {LIMITS[1]} {saved}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz.run", description=__doc__)
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)} (default: all)"
    )
    parser.add_argument("--seconds", type=int, default=20, help="for each target (default: 20)")
    parser.add_argument("--jobs", type=int, default=1, help="targets at a time (default: 1)")
    options = parser.parse_args()
    if unknown := [name for name in options.targets if name not in TARGETS]:
        parser.error(f"there is no target {unknown[0]!r}: choose from {', '.join(TARGETS)}")
    if min(options.seconds, options.jobs) < 1:
        parser.error("--seconds and --jobs are at least 1")
    print(f"{'target':16} {'inputs':>9} {'edges':>6}", flush=True)
    failed = False
    with ThreadPoolExecutor(options.jobs) as pool:
        for outcome in pool.map(lambda name: fuzz(name, options.seconds), options.targets or TARGETS):
            report(outcome)
            failed |= outcome.failed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
