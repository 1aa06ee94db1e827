"""devboy and keyp vaults behind a real mount, and under the everyday commands."""

import errno
import json
import os

import pytest

from sidecar.errors import Unsupported, VaultTampered
from tests.formats import builders
from tests.support.commands import fails, hushfs, wait_until
from tests.support.daemon import attempt
from tests.support.vaults import make_vault, write_private

DB, API = "team/db/password", "team/api/token"
SECRETS = {DB: b"s3cret-of-the-db", API: b"t0ken"}
both_formats = pytest.mark.parametrize("build", [builders.dvb, builders.keyp])


@pytest.fixture
def path(scratch):
    (scratch / "store").mkdir()
    return scratch / "store/vault"


def wait_for(daemon, name, wanted):
    wait_until(lambda: daemon.read(name) == wanted, what=f"{name} to read as {wanted}")


def failed_reloads(daemon):
    return [event for event in daemon.audit("reload") if event["result"] != "ok"]


@both_formats
def test_masks_audit_lock_and_unlock(build, path, theirs, serve):
    write_private(path, build(SECRETS | {"../up": b"renamed"}))
    config = f"""
        [[source]]
        type = "file"
        path = "{path}"
        passphrase_file = "{theirs}"
        [[rule]]
        path = "team/db/**"
        uid = [4001]
        access = ["list", "read"]
        [[rule]]
        path = "%2E%2E/up"
        uid = [4002]
        access = ["read"]
    """
    daemon = serve(config=config)
    assert (daemon.read(DB, 4001), daemon.read("%2E%2E/up", 4002)) == (SECRETS[DB], b"renamed")
    assert daemon.read(API, 4001) == daemon.read(DB, 4002) == daemon.read(DB) == errno.EACCES
    opens = [(each["uid"], each["result"]) for each in daemon.audit("open", path=DB)]
    assert opens == [(4001, "allowed"), (4002, "denied"), (0, "denied")]
    assert "'../up' is renamed to '%2E%2E/up'" in daemon.log()
    assert ("does not authenticate its index" in daemon.log()) == (build is builders.dvb)

    daemon.run("lock")
    assert daemon.read(DB, 4001) == errno.ENOKEY
    assert not daemon.memory_holds(SECRETS[DB])
    assert not daemon.memory_holds(builders.THEIRS.encode())
    daemon.run("unlock", "--vault", path, "--passphrase-file", theirs)
    assert daemon.read(DB, 4001) == SECRETS[DB]
    daemon.run("lock")
    assert not daemon.memory_holds(builders.THEIRS.encode())


@both_formats
def test_idle_lock(build, path, theirs, serve):
    daemon = serve(
        "--vault", write_private(path, build(SECRETS)), "--passphrase-file", theirs, "--idle-timeout", "1s"
    )
    wait_until(lambda: daemon.audit("lock", reason="idle"))
    assert daemon.read(DB) == errno.ENOKEY


def test_dvb_lists_while_locked_and_follows_each_save(path, scratch, serve):
    write_private(path, builders.dvb(SECRETS, 2))
    daemon = serve("--vault", path, "--passphrase-file", scratch / "absent")
    assert (daemon.mount / DB).stat().st_size == len(SECRETS[DB])
    assert daemon.read(DB) == errno.ENOKEY
    daemon.run("unlock", "--vault", path, "--recovery", stdin=builders.PHRASE)
    assert daemon.read(DB) == SECRETS[DB]

    history = [(name, value, {}) for name, value in SECRETS.items()]
    history += [(DB, b"rotated", {"version": 2}), (API, b"", {"version": 2, "tombstone": True})]
    builders.replace(path, builders.dvb([*history, ("__totp/secret", b"x", {})], 2))
    wait_for(daemon, DB, b"rotated")
    assert daemon.read(API) == errno.ENOENT
    assert os.listdir(daemon.mount) == ["team"]

    # Taking the tombstone off would bring the old token back.
    builders.replace(path, path.read_bytes().replace(b"tombstone = true", b"tombstone =false"))
    wait_until(lambda: failed_reloads(daemon))
    assert (daemon.read(DB), daemon.read(API)) == (b"rotated", errno.ENOENT)


def test_dvb_locks_when_its_envelope_is_replaced(path, theirs, serve):
    daemon = serve("--vault", write_private(path, builders.dvb(SECRETS)), "--passphrase-file", theirs)
    builders.replace(path, builders.dvb(SECRETS, passphrase="changed in devboy"))
    daemon.wait_for_state("locked")
    assert daemon.read(DB) == errno.ENOKEY


def test_keyp_names_are_unknown_until_the_first_unlock(path, scratch, serve):
    daemon = serve(
        "--vault", write_private(path, builders.keyp(SECRETS)), "--passphrase-file", scratch / "later"
    )
    # An empty listing or ENOENT would tell an app that there is no such secret.
    assert attempt(lambda: os.listdir(daemon.mount)) == daemon.read(DB) == errno.ENOKEY
    write_private(scratch / "later", builders.THEIRS)
    wait_for(daemon, DB, SECRETS[DB])
    assert daemon.read("no/such") == errno.ENOENT
    daemon.run("lock")
    assert sorted(os.listdir(daemon.mount / "team")) == ["api", "db"]


def test_keyp_is_followed_through_rewrites_in_place_and_half_a_file(path, scratch, theirs, serve):
    # Unlocked by command, so that the daemon has no passphrase file to go back to for each new salt.
    daemon = serve(
        "--vault", write_private(path, builders.keyp(SECRETS)), "--passphrase-file", scratch / "absent"
    )
    daemon.run("unlock", "--vault", path, "--passphrase-file", theirs)
    current = SECRETS[DB]
    for number, fraction in enumerate((0, 0.1, 0.6)):
        data = builders.keyp({DB: (following := b"value %d" % number)})
        cut, failures = int(len(data) * fraction), len(failed_reloads(daemon))
        path.write_bytes(data[:cut])
        wait_until(lambda failures=failures: len(failed_reloads(daemon)) > failures)
        with open(path, "ab") as file:
            assert (daemon.read(DB), daemon.status()["state"]) == (current, "unlocked")
            file.write(data[cut:])
        wait_for(daemon, DB, current := following)
    assert daemon.read(API) == errno.ENOENT


def test_a_fresh_export_takes_the_place_of_a_served_slice(path, scratch, passphrase_file, serve):
    def export(value):
        source = make_vault(scratch / value, {DB: value.encode(), API: b"not for this service"})
        flags = (
            "--only",
            "team/db",
            "--new-keyfile",
            scratch / "pod.key",
            "--passphrase-file",
            passphrase_file,
        )
        hushfs("export", path.with_name("next"), "--vault", source, *flags)
        path.with_name("next").rename(path)

    export("first")
    daemon = serve("--vault", path, "--keyfile", scratch / "pod.key")
    assert (daemon.read(DB), daemon.read(API)) == (b"first", errno.ENOENT)
    export("second")
    wait_for(daemon, DB, b"second")


@both_formats
def test_get_ls_and_verify_work_and_a_write_explains_import(build, path, theirs):
    flags = ("--vault", write_private(path, data := build(SECRETS)), "--passphrase-file", theirs)
    assert hushfs("get", DB, *flags).stdout == SECRETS[DB]
    listing = hushfs("ls", "--json", *(flags[:2] if build is builders.dvb else flags))
    assert [each["path"] for each in json.loads(listing.stdout)] == [API, DB]
    hushfs("verify", *flags)
    assert f"hushfs import {path}" in fails(Unsupported, "set", "a/b/c", *flags, stdin="x")
    assert path.read_bytes() == data


def test_a_damaged_dvb_value_is_named_by_verify_and_costs_no_other(path, theirs, serve):
    data = builders.dvb(SECRETS)
    flags = ("--vault", write_private(path, data[:-1] + bytes([data[-1] ^ 1])), "--passphrase-file", theirs)
    result = hushfs("verify", *flags, code=VaultTampered.exit_code)
    assert API.encode() in result.stdout + result.stderr
    daemon = serve(*flags)
    assert (daemon.read(DB), daemon.read(API)) == (SECRETS[DB], errno.EIO)
