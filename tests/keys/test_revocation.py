import json
import os

import pytest

from sidecar.errors import Conflict, NotFound, UsageError, VaultTampered, WriteFailed, WrongCredential
from sidecar.vault import crypto, layout
from sidecar.vault.vault import Recipient, Vault
from tests.keys.steps import EMERGENCY_ANSWERS, NEWEST, OTHER, add, audit_lines, ids, opens
from tests.support.forked import fails, run
from tests.support.vaults import PASSPHRASE, add_passphrase, editing, key_of, secrets_of, write_private

pytestmark = pytest.mark.usefixtures("passphrase_file")
CHANGE = ("keys", "change-passphrase")


@pytest.fixture
def others(vault, scratch, passphrase_file, keychain, yubikey):
    """Adds one envelope of every other kind. Returns a check that all of them open the vault."""
    add(vault, "keychain")
    _, phrase = add(vault, "recovery")
    add(vault, "keyfile", "--new-keyfile", scratch / "alone")
    add(vault, "keyfile", "--new-keyfile", scratch / "combined", "--with-passphrase", answers=OTHER)
    add(vault, "yubikey", answers=OTHER)
    add(vault, "emergency", answers=EMERGENCY_ANSWERS)
    ways = [
        (["--keychain"], ""),
        (["--recovery"], phrase),
        (["--keyfile", scratch / "alone"], ""),
        (["--keyfile", scratch / "combined"], OTHER),
        (["--yubikey"], OTHER),
        (["--emergency"], EMERGENCY_ANSWERS),
    ]
    return lambda: all(opens(vault, *flags, stdin=answers) for flags, answers in ways)


def assert_the_old_copy_is_no_help(old_copy, vault):
    """Neither the private key of the first envelope, nor the vault key that it gave."""
    private_key = key_of(old_copy).secret
    old, new = (layout.parse(each.read_bytes()) for each in (old_copy, vault))
    old_vault_key = crypto.unseal(private_key, old.envelopes[0].sealed_key)
    thief = Vault.authenticate(old, old_vault_key)
    assert thief.get("db/password") == b"s3cret"
    with pytest.raises(VaultTampered):
        Vault.authenticate(new, old_vault_key)
    # A thief would skip the authentication.
    thief._sealed = dict(zip(thief.entries, new.sealed_values, strict=True))
    for path in thief.entries:
        with pytest.raises(VaultTampered):
            thief.get(path)
    return private_key


@pytest.mark.parametrize("command", ["revoke", "change-passphrase", "rotate"])
def test_the_old_keys_are_out_and_every_other_envelope_still_opens(command, vault, scratch, others):
    old_copy = write_private(scratch / "old", vault.read_bytes())
    arguments = [ids(vault)[0]] if command == "revoke" else []
    result = run("keys", command, *arguments, "--vault", vault, "--keyfile", scratch / "alone", stdin=NEWEST)
    private_key = assert_the_old_copy_is_no_help(old_copy, vault)
    assert others()
    if command == "rotate":
        assert "change the secrets themselves" in result.stderr
        assert secrets_of(vault) == secrets_of(old_copy)
        return
    assert not opens(vault, "--passphrase-file", scratch / "passphrase")
    assert opens(vault, "--passphrase-file", write_private(scratch / "new", NEWEST)) == (command != "revoke")
    for envelope in layout.parse(vault.read_bytes()).envelopes:
        with pytest.raises(crypto.BadCiphertext):
            crypto.unseal(private_key, envelope.sealed_key)


def test_the_last_envelope_that_can_be_opened_is_never_revoked(at_hand):
    assert "last envelope" in fails(Conflict, "keys", "revoke", ids(at_hand)[0])
    with editing(at_hand) as vault:
        vault.add_envelope(Recipient("0badc0de", "novel", {}, crypto.public_key(bytes(32))), "")
    assert "last envelope" in fails(Conflict, "keys", "revoke", ids(at_hand)[0])
    fails(NotFound, "keys", "revoke", "12345678")
    run("keys", "revoke", "0badc0de")
    assert opens(at_hand)


def test_a_new_recovery_phrase_says_how_to_end_the_old_one(at_hand):
    old_id, old_phrase = add(at_hand, "recovery")
    new = run("keys", "add", "recovery", "--words", "24")
    assert f"hushfs keys revoke {old_id}" in new.stderr
    run("keys", "revoke", old_id)
    assert opens(at_hand, "--recovery", stdin=new.stdout)
    assert not opens(at_hand, "--recovery", stdin=old_phrase)


def test_the_recovery_phrase_mends_a_forgotten_passphrase(vault):
    _, phrase = add(vault, "recovery")
    run(*CHANGE, "--vault", vault, "--recovery", stdin=phrase.replace(b" ", b"\n") + OTHER.encode())
    assert opens(vault, stdin=OTHER) and not opens(vault, stdin=PASSPHRASE)


def test_a_change_keeps_the_label_and_the_cost_unless_told_and_gives_a_new_id(at_hand):
    def listed():
        [envelope] = json.loads(run("keys", "list", "--json").stdout)
        return envelope

    before = listed()
    run(*CHANGE, "--argon2-memory", "2", "--argon2-lanes", "2", stdin=PASSPHRASE)
    run(*CHANGE, stdin=OTHER)
    after = listed()
    assert (after["label"], after["cost"]) == ("test", {"memory_kib": 2048, "passes": 1, "lanes": 2})
    assert after["id"] != before["id"] and secrets_of(at_hand, OTHER)


def test_among_several_passphrases_only_the_chosen_one_changes(vault, scratch):
    colleague, _ = add(vault, "passphrase", answers=OTHER)
    machine, _ = add(vault, "keyfile", "--new-keyfile", scratch / "key")
    change = (*CHANGE, "--vault", vault, "--keyfile", scratch / "key")
    assert "--id" in fails(UsageError, *change, stdin=NEWEST)
    assert "has no passphrase" in fails(UsageError, *change, "--id", machine, stdin=NEWEST)
    fails(Conflict, *change, "--id", colleague, stdin=PASSPHRASE)
    run(*change, "--id", colleague, stdin=NEWEST)
    assert [opens(vault, stdin=each) for each in (PASSPHRASE, OTHER, NEWEST)] == [True, False, True]


def test_the_holder_of_a_yubikey_does_not_replace_someone_elses_passphrase_unasked(vault, yubikey):
    own, _ = add(vault, "yubikey", answers=OTHER)
    assert own in fails(UsageError, *CHANGE, "--vault", vault, stdin=f"{OTHER}\n{NEWEST}")
    assert opens(vault, stdin=PASSPHRASE)


@pytest.mark.parametrize("kind", ["keyfile", "yubikey", "emergency"])
def test_the_passphrase_of_a_combined_factor_changes_and_its_other_parts_stay(kind, vault, scratch, yubikey):
    answers = EMERGENCY_ANSWERS if kind == "emergency" else f"{OTHER}\n"
    keyfile = [scratch / "key"] if kind == "keyfile" else []
    new_flags = ["--with-passphrase", "--new-keyfile", *keyfile] if keyfile else []
    change = (*CHANGE, "--vault", vault, "--id", add(vault, kind, *new_flags, answers=answers)[0])
    assert f"pass --{kind}" in fails(UsageError, *change, stdin=f"{PASSPHRASE}\n{NEWEST}")
    run(*change, f"--{kind}", *keyfile, stdin=answers + NEWEST)
    assert opens(vault, f"--{kind}", *keyfile, stdin=answers.replace(OTHER, NEWEST))
    assert not opens(vault, f"--{kind}", *keyfile, stdin=answers)


def test_a_vault_that_is_full_of_envelopes_can_still_change_a_passphrase(at_hand):
    with editing(at_hand) as vault:
        while len(vault.envelopes) < layout.MAX_ENVELOPES:
            add_passphrase(vault, "a colleague's")
    assert "at most 64" in run("keys", "add", "recovery", code=12).stderr
    run(*CHANGE, stdin=OTHER)
    assert secrets_of(at_hand, OTHER)


def test_every_key_operation_is_audited_with_its_outcome_and_no_secret(scratch, passphrase_file):
    vault, key = scratch / "vault", scratch / "key"
    flags = ("--vault", vault, "--keyfile", key)
    phrase = run("init", *flags).stdout.decode().strip()
    run("keys", "add", "passphrase", *flags, "--argon2-memory", "1", stdin=OTHER)
    added = ids(vault)[-1]
    fails(WrongCredential, "keys", "rotate", "--vault", vault, stdin=NEWEST)
    run("keys", "rotate", *flags)
    run(*CHANGE, *flags, stdin=NEWEST)
    run("keys", "revoke", ids(vault)[-1], *flags)
    run("verify", "--salvage", scratch / "saved", *flags)
    run("reset", "--yes", "--vault", vault)
    lines = audit_lines()
    assert [line["result"] for line in lines[::2]] == ["started"] * 8
    assert [(line["event"], line.get("reason", line["result"])) for line in lines[1::2]] == [
        *(("init", "ok"), ("key_add", "ok"), ("key_rotate", "WRONG_CREDENTIAL"), ("key_rotate", "ok")),
        *(("change_passphrase", "ok"), ("key_revoke", "ok"), ("salvage", "ok"), ("reset", "ok")),
    ]
    expected = {
        "path": str(vault),
        "uid": os.getuid(),
        "method": "keyfile",
        "envelope": added,
        "generation": 2,
    }
    assert lines[3].items() >= expected.items()
    assert not any(secret in str(lines) for secret in (OTHER, NEWEST, phrase, key.read_text().strip()))


def test_what_cannot_be_audited_does_not_happen(at_hand, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(at_hand))
    before = at_hand.read_bytes()
    assert "XDG_STATE_HOME" in fails(WriteFailed, "keys", "rotate")
    assert at_hand.read_bytes() == before
