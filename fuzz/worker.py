"""One target under atheris: `python -m fuzz.worker TARGET [libFuzzer's arguments]`."""

from __future__ import annotations

import os
import random
import sys
import traceback

import atheris

from fuzz.mutate import mutate


def main() -> None:
    # The hook stays on to the end, as hushfs imports some modules only when an input needs them.
    with atheris.instrument_imports(include=["sidecar"]):
        from fuzz.targets import TARGETS

        target = TARGETS[sys.argv.pop(1)]

        def run_one(data: bytes) -> None:
            try:
                target.accepts(data)
            except Exception:
                # Left to atheris, an exception sometimes ends the process before the input is saved.
                traceback.print_exc()
                os.abort()

        def next_input(data: bytes, max_size: int, seed: int) -> bytes:
            if seed % 2:
                return bytes(atheris.Mutate(data, max_size))
            return mutate(data, target.words, random.Random(seed))[:max_size]

        # libFuzzer counts only the code that is loaded when it starts.
        for seed in target.seeds():
            run_one(seed)
        atheris.Setup(sys.argv, run_one, custom_mutator=next_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
