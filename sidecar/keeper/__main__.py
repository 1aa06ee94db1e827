import gc
import sys

gc.disable()  # for the imports, as in cli/entry.py

from sidecar.keeper.child import main  # noqa: E402

gc.freeze()
gc.enable()
main(*map(int, sys.argv[1:]))
