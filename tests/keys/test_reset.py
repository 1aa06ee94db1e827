import errno
import os

from sidecar.errors import UsageError
from tests.keys.steps import add
from tests.support.forked import fails, run
from tests.support.vaults import make_vault


def test_reset_needs_a_confirmation(at_hand):
    assert "--yes" in fails(UsageError, "reset", stdin="delete\n")
    assert at_hand.exists()


def test_reset_deletes_the_vault_its_leftovers_and_its_keychain_item(at_hand, keychain, scratch):
    add(at_hand, "keychain")
    keychain.put("hushfs", "another vault", "stays")
    for name in (".app.vault.new", ".app.vault.swp"):
        (scratch / name).touch()
    run("reset", "--yes")
    assert sorted(os.listdir(scratch)) == [".app.vault.swp", "passphrase"]
    assert list(keychain.items().values()) == ["stays"]


def test_a_keychain_item_that_is_out_of_reach_is_named(at_hand, keychain):
    envelope, _ = add(at_hand, "keychain")
    keychain.lock()
    assert f":{envelope} was not deleted, because the keychain is locked" in run("reset", "--yes").stderr
    assert not at_hand.exists()


def test_a_vault_that_is_beyond_repair_can_be_reset(at_hand):
    at_hand.write_bytes(at_hand.read_bytes()[:50])
    assert "too damaged" in run("reset", "--yes").stderr
    assert not at_hand.exists()


def test_reset_locks_only_the_source_that_serves_that_vault(vault, scratch, passphrase_file, serve):
    kept, unserved = (make_vault(scratch / name, {"a": b"1"}) for name in ("kept", "unserved"))
    source = (
        '[[source]]\nname = "{0}"\ntype = "file"\nprefix = "{0}/"\npath = "{1}"\npassphrase_file = "{2}"\n'
    )
    daemon = serve(
        config=source.format("x", vault, passphrase_file) + source.format("y", kept, passphrase_file)
    )
    reset = ("reset", "--yes", "--socket", daemon.socket, "--vault")
    assert "none was locked" in run(*reset, unserved).stderr
    assert daemon.read("x/db/password") == b"s3cret"
    assert "Locked the daemon's source 'x'" in run(*reset, vault).stderr
    assert [each["state"] for each in daemon.status()["sources"]] == ["locked", "unlocked"]
    assert daemon.read("x/db/password") in (errno.ENOKEY, errno.ENOENT)
    assert daemon.read("y/a") == b"1"
