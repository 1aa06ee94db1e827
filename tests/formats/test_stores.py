"""The two formats that are served as they are."""

import subprocess
import sys

import pytest

from sidecar.errors import (
    FactorUnavailable,
    KeyRevoked,
    Unsupported,
    VaultDamaged,
    VaultTampered,
    WrongCredential,
)
from sidecar.formats.stores import detect_store
from sidecar.vault.store import Metadata
from tests.formats import builders
from tests.formats.rig import answering, opened, read, served, values
from tests.support.vaults import write_private

SECRETS = {"team/db/password": b"s3cret", "team/api/token": b"t0ken\n"}
both_formats = pytest.mark.parametrize("build", [builders.dvb, builders.keyp])


@pytest.mark.parametrize("version", [1, 2])
def test_dvb_opens_by_passphrase_recovery_phrase_and_key_file(version, scratch):
    data = builders.dvb(SECRETS, version)
    keyfile = str(write_private(scratch / "key", builders.KEYFILE))
    for credentials in (
        answering(),
        answering(builders.PHRASE.upper(), recovery=True),
        answering(keyfile=keyfile),
    ):
        contents = opened(data, credentials)
        assert (served(contents), contents.method) == (SECRETS, credentials.factors.method)
        assert ("does not authenticate its index" in "".join(contents.notes)) == (version == 1)


@both_formats
def test_a_wrong_passphrase_and_a_missing_factor_differ(build):
    with pytest.raises(WrongCredential, match="wrong passphrase"):
        opened(build(SECRETS), answering("not it"))
    with pytest.raises(FactorUnavailable, match="no yubikey envelope"):
        opened(build(SECRETS), answering(yubikey=True))


@both_formats
@pytest.mark.parametrize("stored", ["caf\u00e9", "cafe\u0301"])
@pytest.mark.parametrize("typed", ["caf\u00e9", "cafe\u0301"])
def test_either_spelling_of_a_passphrase_opens(build, stored, typed):
    assert served(opened(build(SECRETS, passphrase=stored), answering(typed))) == SECRETS


@both_formats
def test_a_key_opens_later_saves_until_the_passphrase_changes(build):
    first, later = build(SECRETS), build({"team/db/password": b"s3cre7"})
    store = detect_store(first)
    key = store.derive_key(first, answering())
    assert served(store.open(later, key)) == {"team/db/password": b"s3cre7"}
    assert store.open(later, key).items[0].version != store.open(first, key).items[0].version
    with pytest.raises(KeyRevoked if build is builders.dvb else WrongCredential):
        store.open(build(SECRETS, passphrase="another"), key)


def test_dvb_serves_only_the_newest_live_version_and_nothing_reserved(scratch):
    entries = [
        ("a/b/new", b"second", {"version": 2}),
        ("a/b/new", b"first", {}),
        ("a/b/gone", b"old", {}),
        ("a/b/gone", b"", {"version": 2, "tombstone": True}),
        ("a/b/back", b"", {"version": 2, "tombstone": True}),
        ("a/b/back", b"again", {"version": 3}),
        ("__totp/secret", b"x", {}),
        ("_test/a/b", b"x", {}),
        ("../escape", b"kept", {}),
    ]
    data = builders.dvb(entries, 2)
    live = {"a/b/new": b"second", "a/b/back": b"again"}
    assert served(opened(data)) == live | {"%2E%2E/escape": b"kept"}
    result = read(write_private(scratch / "x", data))
    assert values(result) == live | {"../escape": b"kept"}
    assert sorted(result.notes) == [
        f"'{n}' is left out: it is devboy's own" for n in ("__totp/secret", "_test/a/b")
    ]


def test_dvb_metadata_needs_no_key_and_keyp_shows_nothing():
    more = {"description": "d", "retrieval_url": "u", "expires_at": "2031-02-03", "pattern_id": "p"}
    data = builders.dvb([("a/b/c", b"12345", more | {"last_rotated_at": "1970-01-02"})])
    [item] = detect_store(data).preview(data).unverified_items
    assert (item.path, item.size, item.modified) == ("a/b/c", 5, 86400)
    assert item.meta == Metadata("d", "u", "2031-02-03", pattern_id="p")
    data = builders.keyp(SECRETS)
    assert detect_store(data).preview(data).unverified_items is None


def test_dvb_version_2_notices_a_changed_index_and_version_1_a_renamed_entry():
    entries = [("a/b/c", b"x", {"description": "before"})]
    with pytest.raises(VaultTampered, match="index fails authentication"):
        opened(builders.dvb(entries, 2).replace(b"before", b"after!"))
    with pytest.raises(VaultTampered, match="'a/b/d' fails authentication"):
        served(opened(builders.dvb(entries, 1).replace(b"a/b/c", b"a/b/d")))


def test_dvb_from_the_future_is_refused():
    for data in (builders.dvb(SECRETS, 3), builders.dvb([("a/b/c", b"x", {"revoked": True})])):
        with pytest.raises(Unsupported):
            opened(data)


@both_formats
def test_a_file_cut_anywhere_is_never_taken_for_a_new_passphrase(build):
    data = build(SECRETS)
    for length in range(len(data)):
        with pytest.raises((VaultDamaged, Unsupported)):
            opened(data[:length])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_keyp_survives_an_editor(encoding):
    assert served(opened(builders.keyp(SECRETS).decode().replace("\n", "\r\n").encode(encoding))) == SECRETS


@both_formats
def test_a_preview_loads_no_cryptography(build):
    script = """
import sys
from sidecar.formats.stores import detect_store
data = sys.stdin.buffer.read()
print(detect_store(data).preview(data).methods[0], *{"nacl", "cryptography", "argon2"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], input=build(SECRETS)) == b"passphrase\n"
