"""Against a real gnome-keyring."""

import os

import pytest

from sidecar.errors import Conflict, FactorUnavailable, InvalidInput, WriteFailed, WrongCredential
from sidecar.vault import files
from sidecar.vault import keychain as keychain_module
from tests.keys.steps import OTHER, add, ids, opens
from tests.support.forked import CHEAP_FLAGS, fails, run
from tests.support.keychain import Keychain
from tests.support.vaults import PASSPHRASE

pytestmark = pytest.mark.usefixtures("passphrase_file")


def failure(vault):
    return fails(FactorUnavailable, "get", "db/password", "--vault", vault, "--keychain")


def test_init_with_the_keychain_needs_no_passphrase_and_leaves_one_item(keychain, scratch):
    run("init", "--keychain", "--vault", vault := scratch / "vault")
    run("set", "db/password", "--vault", vault, stdin="s3cret")
    assert opens(vault) and opens(vault, "--keychain")
    assert list(keychain.items()) == [("hushfs", f"{vault.read_bytes()[10:26].hex()}:{ids(vault)[0]}")]
    assert "already" in fails(Conflict, "keys", "add", "keychain", "--vault", vault)


def test_without_a_keychain_init_says_why_and_uses_the_passphrase(scratch, passphrase_file, private_home):
    flags = ("init", "--keychain", "--vault", scratch / "vault", *CHEAP_FLAGS)
    assert "there is no keychain here" in fails(FactorUnavailable, *flags)
    assert "because there is no keychain" in run(*flags, "--passphrase-file", passphrase_file).stderr
    assert len(ids(scratch / "vault")) == 2


def test_no_setting_of_keyring_chooses_another_back_end(keychain, vault, monkeypatch):
    monkeypatch.setenv("PYTHON_KEYRING_BACKEND", "keyring.backends.null.Keyring")
    add(vault, "keychain")
    assert len(keychain.items()) == 1


def test_wrong_missing_locked_frozen_and_absent_each_have_their_own_words(keychain, vault, monkeypatch):
    add(vault, "keychain")
    [name] = keychain.items()
    keychain.put(*name, "0" * 64)
    assert "does not open" in fails(WrongCredential, "verify", "--vault", vault, "--keychain")
    keychain.clear()
    assert "has no item" in failure(vault)
    keychain.lock()
    assert "is locked" in failure(vault)
    fallback = run("get", "db/password", "--vault", vault, stdin=PASSPHRASE)
    assert (fallback.stdout, fallback.stderr) == (b"s3cret", "hushfs: warning: the keychain is locked\n")
    keychain.freeze()
    with monkeypatch.context() as patch:
        patch.setattr(keychain_module, "TIMEOUT", 0.3)
        assert "did not answer" in failure(vault)
    monkeypatch.delenv("DBUS_SESSION_BUS_ADDRESS")
    assert "no keychain here" in failure(vault)
    assert run("get", "db/password", "--vault", vault, stdin=PASSPHRASE) == (0, b"s3cret", "")


def test_a_new_machine_gets_its_own_item_and_revokes_the_lost_one(keychain, vault, monkeypatch):
    lost, _ = add(vault, "keychain")
    with Keychain() as new_machine, monkeypatch.context() as patch:
        patch.setenv("DBUS_SESSION_BUS_ADDRESS", new_machine.address)
        assert not opens(vault)
        own, _ = add(vault, "keychain")
        run("keys", "revoke", lost, "--vault", vault)
        assert opens(vault)
        run("keys", "revoke", own, "--vault", vault)
        assert new_machine.items() == {}
    assert keychain.items() and not opens(vault)


def test_the_keychain_mends_a_forgotten_passphrase_and_never_takes_the_old_for_the_new(keychain, vault):
    add(vault, "keychain")
    change = ("keys", "change-passphrase", "--vault", vault)
    assert "more lines" in fails(InvalidInput, *change, stdin=f"{PASSPHRASE}\n{OTHER}\n")
    run(*change, stdin=OTHER)
    keychain.clear()
    assert opens(vault, stdin=OTHER) and not opens(vault, stdin=PASSPHRASE)


def test_the_item_is_taken_back_if_the_vault_cannot_be_written(keychain, at_hand, monkeypatch):
    def refuse(*_):
        raise WriteFailed("the disk is full")

    monkeypatch.setattr(files, "replace_file", refuse)
    fails(WriteFailed, "keys", "add", "keychain")
    assert keychain.items() == {}


def test_the_item_stays_if_the_vault_was_written_before_the_failure(keychain, scratch):
    def fill_stdout():
        os.dup2(os.open("/dev/full", os.O_WRONLY), 1)

    flags = ("--keychain", "--vault", scratch / "vault")
    result = run("init", *flags, prepare=fill_stdout, code=WriteFailed.exit_code)
    assert "keys add recovery" in result.stderr
    run("keys", "add", "recovery", *flags)
