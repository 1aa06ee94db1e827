"""Files that the other tools wrote themselves, through every credential that each lists."""

import hashlib
import json
import os
import re
import unicodedata
from pathlib import Path

import pytest

from sidecar.formats import aidbx
from tests.formats.builders import b64
from tests.formats.rig import answering, opened, read, served, values
from tests.support.commands import hushfs, need_programs
from tests.support.keychain import keychain  # noqa: F401
from tests.support.vaults import secrets_of, write_private
from tests.support.yubikey import yubikey  # noqa: F401

_DVB = ("passphrase", "recovery")
WAYS = {
    "aidbx/credentials-json": ("none",),
    "aidbx/sqlcipher3-passphrase": ("passphrase",),
    "aidbx/sqlcipher4-keyring": ("keychain", "raw key"),
    "aidbx/sqlcipher4-passphrase": ("passphrase",),
    "codex-vault/all-envelopes": ("witness", "keyfile", "yubikey", "emergency"),
    "codex-vault/passphrase-only": ("passphrase",),
    "devboy/v1-empty": _DVB,
    "devboy/v1-metadata-constructed": (*_DVB, "keychain"),
    "devboy/v1-metadata-rewritten": (*_DVB, "keychain"),
    "devboy/v1-secrets": _DVB,
    "devboy/v2-constructed": (*_DVB, "keyfile"),
    **{f"keyp/v1-{name}": ("passphrase",) for name in ("awkward", "empty", "fifty", "iterations", "unicode")},
    "keyp/v2-sqlite-cli": ("passphrase",),
    "keyp/v2-sqlite-library": ("passphrase",),
    "meao/credentials-json": ("none",),
    "meao/design-aad": ("passphrase",),
    "meao/design-no-aad": ("passphrase",),
}


@pytest.fixture
def samples():
    directory = os.environ.get("HUSHFS_TEST_SAMPLES", "")
    if not os.path.isdir(directory):
        pytest.skip("needs HUSHFS_TEST_SAMPLES, a directory of files that other tools wrote")
    return Path(directory)


def load(samples, name):
    facts = json.loads((samples / name / "expected.json").read_text())
    return samples / name / facts["file"], facts


def tag(name):
    return "~" + hashlib.sha256(name.encode()).hexdigest()[:8]


def documented_path(name):
    if not unicodedata.is_normalized("NFC", name):  # in the samples, each has a composed twin
        return unicodedata.normalize("NFC", name) + tag(name)
    if len(name) > 255:
        return name[:246] + tag(name)
    return {"../unknown": "%2E%2E/unknown", "/abs": "%2Fabs", ".": "%2E", "svc": "svc" + tag("svc")}.get(
        name, name
    )


def expected(facts):
    texts = {}
    for name, value in facts["secrets"].items():
        fields = value if isinstance(value, dict) else {"value": value}
        for label, text in fields.items():
            texts[documented_path(name if list(fields) == ["value"] else f"{name}/{label}")] = text
    texts |= {name + tag(name): fields["value"] for name, fields in facts.get("later_duplicate", {}).items()}
    return {path: text.encode() for path, text in texts.items()}


def flags_for(way, path, facts, scratch, request):
    def file(name):
        return write_private(scratch / f"from-{name}", facts[name])

    passphrase = ["--from-passphrase-file", file("passphrase")] if "passphrase" in facts else []
    match way:
        case "witness":
            return [*passphrase, "--from-witness-file", file("witness")]
        case "emergency":
            parts = ["--from-witness-file", file("witness"), "--from-anchor-file", file("anchor")]
            return [*passphrase, "--from-emergency", *parts]
        case "keyfile":
            return [*passphrase, "--from-keyfile", path.parent / facts["keyfile"]]
        case "raw key":
            return ["--from-keyfile", file("key_hex")]
        case "recovery":
            return ["--from-recovery"]
        case "yubikey":
            request.getfixturevalue("yubikey").plug_in(bytes.fromhex(facts["yubikey_hmac_secret_hex"]))
            return [*passphrase, "--from-yubikey"]
        case "keychain" if "key_hex" in facts:
            names = json.loads(path.with_name("vault.json").read_text())["keyring"]
            item = names["service"], names["account"], b64(bytes.fromhex(facts["key_hex"]))
        case "keychain":
            account = re.search(rb'keychain_account = "(.*)"', path.read_bytes())[1].decode()
            item = "devboy-tools", account, facts["keychain_secret"]
        case _:
            return passphrase
    request.getfixturevalue("keychain").put(*item)
    return ["--from-keychain"]


def test_no_sample_is_left_out(samples):
    assert {str(path.parent.relative_to(samples)) for path in samples.glob("*/*/expected.json")} == set(WAYS)


@pytest.mark.parametrize(("name", "way"), [(name, way) for name, ways in WAYS.items() for way in ways])
def test_import_gives_exactly_the_expected_secrets(
    samples, name, way, scratch, empty, own_passphrase, request
):
    if name.startswith("codex"):
        need_programs("gpg")
    path, facts = load(samples, name)
    result = hushfs(
        *("import", path, "--vault", empty, *flags_for(way, path, facts, scratch, request)),
        stdin=facts["recovery_phrase"] if way == "recovery" else "",
        env={"DEVBOY_MACHINE_ID": facts.get("machine_id", "")},
    )
    wanted = expected(facts)
    assert secrets_of(empty) == wanted
    assert result.stdout.decode().splitlines() == [f"added {each}" for each in sorted(wanted)]
    assert result.stderr.count(b"is renamed to") == sum("~" in each or "%" in each for each in wanted)
    assert not [
        value for value in wanted.values() if len(value) > 8 and value in result.stdout + result.stderr
    ]


@pytest.mark.parametrize("name", [name for name in WAYS if name.startswith(("devboy", "keyp/v1"))])
def test_serving_gives_the_same_paths_as_import(samples, name):
    path, facts = load(samples, name)
    assert served(opened(path.read_bytes(), answering(facts["passphrase"]))) == expected(facts)


def test_the_token_table_of_a_sqlcipher_vault(samples):
    path, facts = load(samples, "aidbx/sqlcipher3-passphrase")
    result = read(path, answering(facts["passphrase"]), aidbx.Columns("tokens", "token_id", "plaintext"))
    assert values(result) == {row[0]: row[2].encode() for row in facts["tokens"]}
