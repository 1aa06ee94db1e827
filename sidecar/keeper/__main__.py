import sys

from sidecar.keeper.child import main

main(*map(int, sys.argv[1:]))
