"""The first code that runs. What it does before the imports is for the sake of start-up time."""

from __future__ import annotations

import gc
import sys


def main() -> None:
    gc.disable()  # the imports make no garbage, and collecting among them costs a tenth of their time
    early_keeper = None
    if sys.argv[1:2] == ["serve"] and sys.platform == "linux":
        from sidecar.keeper.process import start_early

        early_keeper = start_early()

    from sidecar.cli.main import run

    gc.freeze()
    gc.enable()
    sys.exit(run(sys.argv[1:], early_keeper))
