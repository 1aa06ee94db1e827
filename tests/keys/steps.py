"""Steps that the tests of the key commands share."""

import json
from pathlib import Path

from sidecar.observe.audit import user_log_path
from sidecar.vault import layout
from tests.support.forked import CHEAP_FLAGS, run

OTHER = "walrus-Ember-77-cobalt-thistle"
NEWEST = "plinth-Osprey-19-marrow-gusset"
WITNESS, ANCHOR = "the heron saw it all", "20240229"
EMERGENCY_ANSWERS = f"{OTHER}\n{WITNESS}\n{ANCHOR}\n"


def ids(vault):
    return [envelope.id for envelope in layout.parse(vault.read_bytes()).envelopes]


def add(vault, kind, *flags, answers=""):
    """Add an envelope to a vault that has the usual passphrase. Returns its id and what was printed."""
    file = vault.with_name("passphrase")
    cost = CHEAP_FLAGS if answers else ()
    result = run(
        "keys", "add", kind, "--vault", vault, "--passphrase-file", file, *flags, *cost, stdin=answers
    )
    return ids(vault)[-1], result.stdout


def opens(vault, *flags, stdin=""):
    result = run("get", "db/password", "--vault", vault, *flags, stdin=stdin, code=None)
    assert (result.code, result.stdout) in ((0, b"s3cret"), (5, b""), (10, b"")), result.stderr
    return result.code == 0


def audit_lines():
    return [json.loads(line) for line in Path(user_log_path()).read_bytes().split(b"\n")[:-1]]
