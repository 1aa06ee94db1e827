"""Short texts that people type: paths, globs, durations and recovery phrases."""

from __future__ import annotations

import fnmatch
import functools
import math

from mnemonic import Mnemonic

from fuzz.target import Target, as_typed, no_refusal, texts
from sidecar import paths
from sidecar.durations import parse_duration
from sidecar.formats import names
from sidecar.sources.kv import mapping
from sidecar.vault import recovery

ENGLISH = Mnemonic("english")
WORDS = ENGLISH.to_mnemonic(bytes(range(16))).split()
AWKWARD = ("/", "..", "%", "%2F", "~", "\u0301", "\u0344", "\u212b", "\x85", "é" * 32, "a/" * 16, "x" * 64)


def check_glob(data: bytes) -> None:
    """A pattern and a path on two lines. A rule's mask rests on this answer."""
    pattern, _, typed = as_typed(data).partition("\n")
    glob, path = paths.Glob(pattern), paths.normalize_path(typed)
    matches = glob.matches(path)
    assert matches == _matches_by_definition(glob.pattern.split("/"), path.split("/"))
    assert not matches or paths.is_within(path, glob.base)


def _matches_by_definition(parts: list[str], levels: list[str]) -> bool:
    @functools.cache
    def match(part: int, level: int) -> bool:
        if part == len(parts) or level == len(levels):
            return part == len(parts) and level == len(levels)
        if parts[part] == "**":
            return part + 1 == len(parts) or match(part + 1, level) or match(part, level + 1)
        return fnmatch.fnmatchcase(levels[level], parts[part].replace("[", "[[]")) and match(
            part + 1, level + 1
        )

    return match(0, 0)


def check_imported_names(data: bytes) -> None:
    """One name a line. Each gets a valid path of its own, whatever the order."""
    spelled = as_typed(data).split("\n")
    mapped = names.to_paths(spelled)
    assert not any(map(paths.path_problem, mapped))
    assert len(set(mapped)) == len(spelled)
    assert not {parent for path in mapped for parent in paths.parents(path)} & set(mapped)
    backwards = names.to_paths(spelled[::-1])[::-1]
    assert set(zip(spelled, mapped, strict=True)) == set(zip(spelled, backwards, strict=True))


def check_field_name(data: bytes) -> None:
    """Any name from a Vault server becomes one file name, and can be had back from it."""
    name = data.decode(errors="replace")
    escaped = mapping.escape(name)
    assert "/" not in escaped and not escaped.endswith(mapping.BESIDE_DIRECTORY)
    assert paths.path_problem(escaped) is None or len(escaped.encode()) > paths.MAX_NAME_BYTES
    with no_refusal():
        assert mapping.unescape(escaped) == name


def check_duration(data: bytes) -> None:
    seconds = parse_duration(as_typed(data))
    assert 0 <= seconds < math.inf
    with no_refusal():
        assert parse_duration(f" {as_typed(data).upper()} ") == seconds


def check_recovery_phrase(data: bytes) -> None:
    """Our own checksum agrees with the reference library's."""
    words = recovery.read_words(as_typed(data))
    assert recovery.has_checksum(words) == (len(words) in recovery.LENGTHS and ENGLISH.check(" ".join(words)))
    phrase = recovery.canonical_phrase(as_typed(data))
    with no_refusal():
        assert recovery.canonical_phrase(phrase) == phrase


TARGETS = {
    "glob": Target(
        check_glob,
        texts("db/**\ndb/a/b", "**/t?s/*.p*m\nx/y/tls/key.pem", "**/a/**/b\na/a/a/c", "[é]+(.)\n[é]+(.)"),
        ("**/" * 8, "**/a/" * 8, "*a" * 8, "a" * 32, "?", "\\", *AWKWARD),
    ),
    "imported-names": Target(check_imported_names, texts("a\na/b\n/a//b/\n..\n\né\ne\u0301\na"), AWKWARD),
    "field-name": Target(check_field_name, texts("password", "a/b%", "..e\u0301", ""), AWKWARD),
    "duration": Target(check_duration, texts("90", "1h 30m", "0.5S250ms", "7d"), ("ms", "inf", "1e9", "٣")),
    "recovery-phrase": Target(
        check_recovery_phrase,
        texts(
            " ".join(WORDS),
            ",".join(word[:4].upper() for word in WORDS),
            "\n".join(f"{n + 1}. {WORDS[n]}\t{n + 7}. {WORDS[n + 6]}" for n in range(6)),
            ENGLISH.to_mnemonic(bytes(range(32))),
        ),
        ("ｚｏｏ", "²", "İ", *ENGLISH.wordlist[::64]),
    ),
}
