"""A file past a limit is refused before the work, and a mutated one gives only our own errors."""

import random
import tracemalloc

import pytest

from sidecar import paths
from sidecar.errors import HushfsError, LimitExceeded, VaultDamaged
from sidecar.formats import found, names
from tests.formats import builders
from tests.formats.rig import read, values
from tests.formats.test_text import TEXTS, secret
from tests.support.vaults import write_private

SECRETS = {"team/db/password": b"s3cret", "team/api/token": b"t0ken"}
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 30))
BOMBS = {
    "json nesting": lambda: "[" * 200_000,
    "yaml nesting": lambda: "a: " + "[" * 500 + "]" * 500,
    "yaml nesting by alias": lambda: (
        "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(40))
    ),
    "yaml aliases": lambda: LAUGHS,
    "yaml aliases of a long value": lambda: f"a: &a {'x' * 100_000}\nb: [{'*a,' * 5000}]",
    "toml nesting": lambda: "[t]\na = " + "[" * 200_000,
    "toml dotted key": lambda: "[t]\n" + "a." * 100_000 + "a = 1",
    "toml tables by dots": lambda: "".join(f"[t{i}{'.a' * 30}]\n" for i in range(7000)),
    "a long key above many": lambda: f'{{"{"k" * 100_000}": [{"1," * 5000}1]}}',
    "dvb memory": lambda: builders.dvb({}, claimed_cost=(1 << 21, 1, 1)),
    "dvb passes": lambda: builders.dvb({}, claimed_cost=(64, 1 << 31, 1)),
    "dvb lanes": lambda: builders.dvb({}, claimed_cost=(1024, 1, 17)),
    "keyp iterations": lambda: builders.keyp({}, claimed_iterations=1 << 40),
}


def refusal(path, error=LimitExceeded):
    tracemalloc.start()
    try:
        with pytest.raises(error):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_cannot_ask_for_much(scratch, name):
    refusal(write_private(scratch / "bomb", BOMBS[name]()))


def test_costs_in_a_settings_file_are_bounded(scratch):
    refusal(builders.meao(scratch / "meao", {}, claimed_memory=1 << 30))
    refusal(builders.sqlcipher(scratch / "aidbx", {}, claimed_memory=1 << 30))


@pytest.mark.parametrize(("head", "size"), [(b"A=", (32 << 20) + 1), (b"DVB1\1", (1 << 30) + 1)])
def test_a_large_file_is_refused_unread(tmp_path, head, size):
    with open(tmp_path / "large", "wb") as file:
        file.write(head)
        file.truncate(size)
    refusal(tmp_path / "large")
    refusal(tmp_path)


def test_lengths_in_a_dvb_are_checked_against_the_file(scratch):
    data = builders.dvb(SECRETS)
    refusal(write_private(scratch / "x", data[:53] + b"\xff" * 4 + data[57:]), VaultDamaged)
    refusal(write_private(scratch / "x", builders.dvb([("a", b"", {"ct_length": 1 << 40})])), VaultDamaged)


def test_a_compressed_codex_entry_stops_at_the_value_limit(scratch):
    with pytest.raises(LimitExceeded, match="16 MiB"):
        read(builders.codex(scratch / "codex", {"big": bytes(17 << 20)}))


@pytest.mark.parametrize("line", ["K{}=1\n", "k{}: 1\n", "[t{}]\nk = 1\n"])
def test_the_number_of_entries_is_bounded(scratch, monkeypatch, line):
    monkeypatch.setattr(found, "MAX_ENTRIES", 50)
    assert len(read(write_private(scratch / "x", "".join(map(line.format, range(50))))).secrets) == 50
    refusal(write_private(scratch / "x", "".join(map(line.format, range(51)))))


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, length = rng.randrange(len(data) + 1), rng.choice((1, 1, 2, 8, 60))
        start = rng.randrange(len(data) + 1)
        token = rng.choice(
            [*(bytes([c]) for c in b"\"'[]{}:=,&*!#\\\n\0\xff-09 "), b"\\ud800", b"null", b"<<: "]
        )
        piece = rng.choice((token, token, rng.randbytes(length), data[start : start + length]))
        # Most edits keep the length, or a binary format would never get past its first check.
        data[at : at + rng.choice((len(piece), len(piece), len(piece), 0, length))] = piece
    return bytes(data)


def _file(data):
    return lambda home: (write_private(home / "x", data), home / "x")


def _within(build, name):
    return lambda home: (build(home / "x", SECRETS), home / "x" / name)


def _keyp_sqlite(home):
    rows = [(name, {"value": builders.keyp_box(value)}) for name, value in SECRETS.items()]
    return builders.keyp_sqlite(home / "x", rows), home / "x"


#: Each makes what is imported, and names the file in it that is mutated.
MUTATED = {
    **{kind: _file(text) for kind, text in TEXTS.items()},
    "yaml anchors": _file("a: &a {x: !!binary AP8=, y: [1, 2]}\nb:\n  <<: *a\n  ? k\n  : >\n    v\n"),
    "kubernetes": _file(secret("a", "data: {a: AP8=}") + secret("b", "stringData:\n  b: x", "other")),
    "aidbx": _file(
        '{"version":"1","entries":[{"credentialNamespace":"n","connectionName":"c","secret":"s"}]}'
    ),
    "dvb 1": _file(builders.dvb(SECRETS)),
    "dvb 2": _file(builders.dvb(SECRETS, 2)),
    "keyp": _file(builders.keyp(SECRETS)),
    "keyp-sqlite": _keyp_sqlite,
    **{f"sqlcipher {name}": _within(builders.sqlcipher, name) for name in ("vault.db", "vault.json")},
    **{
        f"meao {n}": _within(builders.meao, n)
        for n in ("credentials.enc", "keys/credentials.dek.enc", "config.json")
    },
    "codex": _within(builders.codex, "entries/team/db/password.gpg"),
}
AUTHENTICATED = {
    "dvb 2": "dvb",
    "keyp": "keyp",
    "sqlcipher": "sqlcipher",
    "meao": "meao",
    "codex": "codex-vault",
}
#: A run of these may start GnuPG, or fall back to the default Argon2id cost.
ROUNDS = {"codex": 15, "meao config.json": 25}


@pytest.mark.parametrize("kind", MUTATED)
def test_seeded_mutation_gives_only_our_own_errors(scratch, kind):
    imported, victim = MUTATED[kind](scratch)
    original, rng, refused = victim.read_bytes(), random.Random(kind), 0
    authenticated_as = AUTHENTICATED.get(kind) or AUTHENTICATED.get(kind.split()[0])
    for _ in range(ROUNDS.get(kind, 400)):
        victim.write_bytes(mutated(original, rng))
        try:
            result = read(imported)
        except HushfsError as error:
            refused += 1
            assert "s3cret" not in str(error)
            continue
        assert not any(map(paths.path_problem, names.to_paths([each.name for each in result.secrets])))
        if result.format == authenticated_as:
            assert values(result) == SECRETS
    assert refused
