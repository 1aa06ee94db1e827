import json
import os
import stat
import subprocess
import sys

import pytest

from sidecar.errors import Conflict, FactorUnavailable, InvalidInput, UsageError, WrongCredential
from sidecar.vault import crypto, factors
from tests.keys.steps import ANCHOR, EMERGENCY_ANSWERS, NEWEST, OTHER, WITNESS, add, ids, opens
from tests.support.forked import CHEAP_FLAGS, fails, run
from tests.support.vaults import PASSPHRASE, make_vault, write_private
from tests.vault.vectors import FACTORS, GOOD

pytestmark = pytest.mark.usefixtures("passphrase_file")


def get(vault, *flags):
    return ("get", "db/password", "--vault", vault, *flags)


def test_every_factor_of_the_frozen_vault_opens_it(scratch, keychain, yubikey):
    vault, passphrase = write_private(scratch / "frozen", GOOD), FACTORS["passphrase"]
    keychain.put("hushfs", f"{GOOD[10:26].hex()}:{ids(vault)[1]}", FACTORS["keychain_item"])
    alone = write_private(scratch / "alone", FACTORS["keyfile"])
    combined = write_private(scratch / "combined", FACTORS["keyfile_with_passphrase"])
    assert opens(vault, "--keychain")
    assert opens(vault, "--recovery", stdin=FACTORS["recovery_phrase"])
    assert opens(vault, "--keyfile", alone)
    assert opens(vault, "--keyfile", combined, stdin=passphrase)
    assert opens(vault, "--yubikey", stdin=passphrase)
    assert opens(vault, "--emergency", stdin=f"{passphrase}\n{FACTORS['witness']}\n{FACTORS['anchor']}")


def test_a_key_file_alone_needs_no_argon2(vault, scratch, monkeypatch):
    add(vault, "keyfile", "--new-keyfile", keyfile := scratch / "pod.key")
    assert stat.S_IMODE(keyfile.stat().st_mode) == 0o600
    monkeypatch.setattr(crypto, "argon2id", None)
    assert opens(vault, "--keyfile", keyfile)
    resaved = write_private(scratch / "resaved", (keyfile.read_text().strip() + " \r\n").encode("utf-16"))
    assert opens(vault, "--keyfile", resaved)
    wrong = write_private(scratch / "wrong", factors.new_keyfile())
    assert "wrong key file" in fails(WrongCredential, *get(vault, "--keyfile", wrong))


def test_a_key_file_with_a_passphrase_needs_both(vault, scratch):
    keyfile = write_private(scratch / "photo.jpg", content := os.urandom(500))
    add(vault, "keyfile", "--new-keyfile", keyfile, "--with-passphrase", answers=OTHER)
    assert keyfile.read_bytes() == content
    assert opens(vault, "--keyfile", keyfile, stdin=OTHER)
    assert not opens(vault, "--keyfile", keyfile)
    assert not opens(vault, "--keyfile", keyfile, stdin=NEWEST)
    assert not opens(vault, "--keyfile", write_private(scratch / "other", content + b"\n"), stdin=OTHER)
    assert not opens(vault, stdin=OTHER)


def test_a_machine_can_start_a_vault_with_a_key_file_alone(scratch):
    flags = ("--vault", scratch / "vault", "--keyfile", scratch / "key")
    run("init", *flags)
    run("set", "db/password", *flags, stdin="s3cret")
    assert opens(scratch / "vault", *flags[2:])
    assert "--recovery, --keyfile" in fails(FactorUnavailable, *get(scratch / "vault"))


def test_a_yubikey_and_its_passphrase_fail_in_different_words(vault, yubikey, monkeypatch):
    add(vault, "yubikey", answers=OTHER)
    assert opens(vault, "--yubikey", stdin=OTHER)
    assert "wrong passphrase" in fails(WrongCredential, *get(vault, "--yubikey"), stdin=PASSPHRASE)
    monkeypatch.setenv("PATH", str(yubikey.directory))
    yubikey.install("ykchalresp")
    assert opens(vault, "--yubikey", stdin=OTHER)
    yubikey.plug_in(b"another key's secret")
    assert "wrong YubiKey" in fails(WrongCredential, *get(vault, "--yubikey"), stdin=OTHER)
    yubikey.unplug()
    assert "No YubiKey detected" in fails(FactorUnavailable, *get(vault, "--yubikey"), stdin=OTHER)
    monkeypatch.setenv("PATH", str(vault.parent))
    assert "install yubikey-manager" in fails(FactorUnavailable, *get(vault, "--yubikey"), stdin=OTHER)


def test_a_yubikey_that_is_plugged_in_needs_no_flag(vault, yubikey):
    add(vault, "yubikey", answers=OTHER)
    assert opens(vault, stdin=OTHER)
    yubikey.unplug()
    assert opens(vault, stdin=PASSPHRASE)
    assert "wrong passphrase" in fails(WrongCredential, *get(vault), stdin=OTHER)
    yubikey.plug_in()
    run("keys", "revoke", ids(vault)[0], "--vault", vault, stdin=PASSPHRASE)
    assert opens(vault, stdin=OTHER)


@pytest.mark.parametrize("wrong", range(3))
def test_each_part_of_the_emergency_factor_counts(wrong, vault):
    add(vault, "emergency", answers=EMERGENCY_ANSWERS)
    answers = [OTHER, f" {WITNESS.replace(' ', '  ')} ", "2024-02 29"]
    assert opens(vault, "--emergency", stdin="\r\n".join(answers))
    answers[wrong] += "1"
    assert not opens(vault, "--emergency", stdin="\n".join(answers))
    assert not opens(vault, stdin=OTHER)


@pytest.mark.parametrize(
    ("error", "arguments", "answers"),
    [
        (Conflict, "passphrase", PASSPHRASE),
        (InvalidInput, "passphrase", "password1234"),
        (InvalidInput, "passphrase", f"{OTHER}\n{NEWEST}"),
        (InvalidInput, "emergency", f"{OTHER}\nheron\n{ANCHOR}"),
        (InvalidInput, "emergency", f"{OTHER}\n{WITNESS}\ntwelve"),
        (InvalidInput, "keyfile --new-keyfile /dev/null", ""),
        (FactorUnavailable, "keychain", ""),
        (UsageError, "keyfile", ""),
        (UsageError, "recovery --with-passphrase", ""),
        (UsageError, "keychain --argon2-passes 9", ""),
        (UsageError, "passphrase --new-keyfile key", OTHER),
        (UsageError, "fingerprint", ""),
    ],
)
def test_a_refused_addition_changes_nothing(error, arguments, answers, at_hand):
    before = at_hand.read_bytes()
    fails(error, "keys", "add", *arguments.split(), stdin=answers)
    assert at_hand.read_bytes() == before


def test_list_needs_no_key_and_keeps_labels_harmless(vault, scratch):
    added, _ = add(vault, "passphrase", "--label", "Zoë\x1b[2J", answers=OTHER)
    listed = json.loads(run("keys", "list", "--json", "--vault", vault).stdout)[1]
    assert listed.pop("created").endswith("Z")
    cost = {"memory_kib": 1024, "passes": 1, "lanes": 1}
    assert listed == {"id": added, "kind": "passphrase", "label": "Zoë\x1b[2J", "cost": cost}
    row = run("keys", "list", "--vault", vault).stdout.decode().splitlines()[2]
    assert row.startswith(f"{added}  passphrase  Zoë\\x1b[2J  20") and row.endswith("1 MiB, t=1, p=1")
    frozen = run("keys", "list", "--vault", write_private(scratch / "frozen", GOOD)).stdout
    assert b"keyfile+passphrase" in frozen and b"from-the-future (unknown)" in frozen


def test_unlocking_one_vault_never_opens_another(scratch, keychain, passphrase_file):
    work, home = (make_vault(scratch / name, {"db/password": b"s3cret"}) for name in ("work", "home"))
    add(work, "keychain")
    phrases = [add(each, "recovery")[1] for each in (work, home)]
    assert opens(work) and not opens(home)
    assert not opens(home, "--recovery", stdin=phrases[0])
    add(home, "keychain")
    run("reset", "--yes", "--vault", work)
    assert opens(home)


def test_a_pipe_may_hold_the_old_passphrase_and_the_new_one_twice(vault):
    run(
        "keys", "add", "passphrase", "--vault", vault, *CHEAP_FLAGS, stdin=f"{PASSPHRASE}\n{OTHER}\n{OTHER}\n"
    )
    assert opens(vault, stdin=OTHER) and opens(vault, stdin=PASSPHRASE)


def test_the_factors_load_no_heavy_library_until_it_is_needed():
    script = "import sys, sidecar.vault.factors; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "nacl" in loaded
    assert not {"keyring", "mnemonic", "zxcvbn", "argon2", "click", "rich", "cryptography"} & set(loaded)
