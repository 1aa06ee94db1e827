import codecs
import json
import os
import re
import select
import stat
import unicodedata
from datetime import date, timedelta

import pytest

from sidecar import errors
from sidecar.errors import Conflict, InvalidInput, LimitExceeded, NotFound, UsageError, VaultDamaged
from sidecar.vault import layout
from tests.support import commands
from tests.support.forked import CHEAP_FLAGS, Command, fails, run
from tests.support.vaults import PASSPHRASE, make_vault, secrets_of, write_private
from tests.vault.vectors import Forgery, flipped

ACCENTED = "crème brûlée  à la Zebu "


def test_the_installed_command_creates_a_private_vault_at_the_default_cost(private_home, passphrase_file):
    env = {"HUSHFS_PASSPHRASE_FILE": str(passphrase_file)}
    phrase = commands.hushfs("init", env=env, umask=0).stdout
    commands.hushfs("set", "db/password", stdin="s3cret", env=env)
    assert commands.hushfs("get", "db/password", "--recovery", stdin=phrase).stdout == b"s3cret"
    path = private_home / "data/hushfs/secrets.vault"
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path, path.parent)] == [0o600, 0o700]
    assert len(phrase.split()) == 12
    costs = {each["kind"]: each["cost"] for each in json.loads(run("keys", "list", "--json").stdout)}
    assert costs == {"passphrase": {"memory_kib": 65536, "passes": 3, "lanes": 1}, "recovery": None}


@pytest.mark.parametrize(
    ("passphrase", "cause"),
    [
        ("short-Zebu1", "12 to 128"),
        ("aB3$" * 33, "12 to 128"),
        ("password1234", "too common"),
        ("a" * 100, "too common"),
        ("quartz lantern\nZebu fjord", "line break"),
        ("quartz lantern \u0378 Zebu fjord", "does not define"),
    ],
)
def test_init_refuses_a_bad_passphrase(passphrase, cause, scratch):
    file = write_private(scratch / "passphrase", passphrase)
    assert cause in fails(InvalidInput, "init", "--vault", scratch / "vault", "--passphrase-file", file)
    assert not (scratch / "vault").exists()


def test_init_refuses_a_piped_confirmation_that_differs(scratch):
    fails(InvalidInput, "init", "--vault", scratch / "vault", stdin=f"{PASSPHRASE}x\n{PASSPHRASE}\n")
    assert not (scratch / "vault").exists()


def test_init_takes_128_characters_from_a_pipe_and_gives_24_words(scratch):
    passphrase = (PASSPHRASE + os.urandom(64).hex())[:128]
    phrase = run("init", "--vault", scratch / "v", "--words", "24", *CHEAP_FLAGS, stdin=passphrase).stdout
    assert len(phrase.split()) == 24 and secrets_of(scratch / "v", passphrase) == {}
    run("verify", "--vault", scratch / "v", "--recovery", stdin=phrase)


@pytest.mark.parametrize(
    "content",
    {
        "bare": ACCENTED.encode(),
        "lf": f"{ACCENTED}\n".encode(),
        "crlf": f"{ACCENTED}\r\n".encode(),
        "blank-lines": f"{ACCENTED}\n\n".encode(),
        "bom": f"{ACCENTED}\r\n".encode("utf-8-sig"),
        "utf-16-le": codecs.BOM_UTF16_LE + f"{ACCENTED}\r\n".encode("utf-16-le"),
        "utf-16-be": codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
        "decomposed": unicodedata.normalize("NFD", ACCENTED).encode(),
    }.items(),
    ids=lambda pair: pair[0],
)
def test_a_passphrase_opens_the_same_vault_however_it_was_saved(content, scratch):
    path = make_vault(scratch / "vault", {"a": b"1"}, ACCENTED)
    file = write_private(scratch / "passphrase", content[1])
    assert run("get", "a", "--vault", path, "--passphrase-file", file) == (0, b"1", "")
    assert run("get", "a", "--vault", path, stdin=content[1]) == (0, b"1", "")
    run("init", "--vault", scratch / "new", "--passphrase-file", file, *CHEAP_FLAGS)
    assert secrets_of(scratch / "new", ACCENTED) == {}


@pytest.mark.parametrize(
    ("content", "error", "cause"),
    [
        (ACCENTED.strip(), errors.WrongCredential, "wrong passphrase"),
        (f"{ACCENTED}\n \n", errors.WrongCredential, "white space counts"),
        (ACCENTED.encode("cp1252"), InvalidInput, "legacy code page"),
        ("\n", errors.FactorUnavailable, "is empty"),
    ],
)
def test_a_passphrase_file_that_cannot_work_is_explained(content, error, cause, scratch):
    path = make_vault(scratch / "vault", {"a": b"1"}, ACCENTED)
    file = write_private(scratch / "passphrase", content)
    line = fails(error, "get", "a", "--vault", path, "--passphrase-file", file)
    assert cause in line and "Zebu" not in line


def test_an_exposed_passphrase_file_is_a_warning_unless_strict(at_hand, passphrase_file, scratch):
    passphrase_file.chmod(0o644)
    assert "can be read by others" in run("get", "db/password").stderr
    config = write_private(scratch / "config.toml", "strict = true")
    assert "mode 0644" in fails(errors.NotPermitted, "get", "db/password", "--config", config)


@pytest.mark.parametrize("command", ["get a", "set a", "ls", "rm a", "verify", "keys list", "reset --yes"])
def test_a_path_that_is_no_vault_gives_one_line(command, scratch):
    os.mkfifo(scratch / "fifo")
    for path, cause in (
        (scratch / "none", "no vault at"),
        (scratch, "Docker"),
        (scratch / "fifo", "regular"),
    ):
        assert cause in fails(errors.VaultNotFound, *command.split(), "--vault", path)
    other = write_private(scratch / "notes.txt", "my notes\n")
    fails(errors.Unsupported, *command.split(), "--vault", other)
    assert other.read_text() == "my notes\n"


def test_a_missing_factor_gives_one_line(vault, scratch):
    unavailable, get = errors.FactorUnavailable, ("get", "db/password", "--vault", vault)
    assert "--passphrase-file" in fails(unavailable, *get)
    assert "No such file" in fails(unavailable, *get, "--passphrase-file", scratch / "none")
    assert "Docker" in fails(unavailable, *get, "--passphrase-file", scratch)
    assert "it opens with: a passphrase" in fails(unavailable, *get, "--recovery")
    assert "carries the data" in fails(unavailable, "set", "a", "--vault", vault, stdin=PASSPHRASE)


def test_under_json_an_error_is_an_object(scratch):
    error = json.loads(run("ls", "--json", "--vault", scratch / "none", code=4).stdout)
    assert error["code"] == "VAULT_NOT_FOUND" and error["message"] and error["request_id"]


def test_a_value_on_the_command_line_is_refused_and_not_repeated(at_hand):
    assert "hunter2" not in fails(UsageError, "set", "a", "hunter2")


@pytest.mark.parametrize("value", [b"", b"x", b"x\n", b"\xef\xbb\xbf a\r\nb ", bytes(range(256))])
def test_values_come_back_byte_for_byte(value, at_hand):
    stored = run("set", "cle\u0301 🔑", stdin=value)
    assert ("ends in a newline" in stored.stderr) == (value == b"x\n")
    assert run("get", "clé 🔑").stdout == value


def test_a_value_may_have_16_mib_and_no_more(at_hand, tmp_path):
    (file := tmp_path / "value").write_bytes(value := os.urandom(16 << 20))
    run("set", "big", "--from-file", file)
    assert run("get", "big").stdout == value
    fails(LimitExceeded, "set", "big", stdin=value + b"!")


def test_a_value_that_trickles_through_a_non_blocking_pipe_is_stored_whole(at_hand):
    reader, writer = os.pipe2(os.O_NONBLOCK)
    command = Command("set", "slow", prepare=lambda: (os.dup2(reader, 0), os.close(writer)))
    with open(reader, "rb") as unread, open(writer, "wb", buffering=0) as pipe:
        for piece in (b"one", b"two", b"three"):
            pipe.write(piece)
            commands.wait_until(lambda: not select.select([unread], [], [], 0)[0])
    assert command.wait().code == 0
    assert secrets_of(at_hand)["slow"] == b"onetwothree"


def test_set_generates_strips_and_guards_against_a_failed_producer(at_hand):
    run("set", "random", "--generate", "--length", "40")
    run("set", "stripped", "--strip", stdin=" x \r\n")
    assert "--allow-empty" in fails(InvalidInput, "set", "db/password")
    assert run("set", "api/token", "--allow-empty").stderr == ""
    assert "is empty" in run("set", "api/token").stderr
    secrets = secrets_of(at_hand)
    assert re.fullmatch(b"[A-Za-z0-9]{40}", secrets.pop("random"))
    assert secrets == {"stripped": b"x", "db/password": b"s3cret", "api/token": b""}


@pytest.mark.parametrize(
    ("error", "arguments"),
    [
        *((InvalidInput, ["set", path]) for path in ("/a", "a//b", "../a", "..data", "a\nb", "x" * 256)),
        (InvalidInput, ["set", "unassigned-\u0378"]),
        (InvalidInput, ["mv", "api/token", "unassigned-\u0378"]),
        (InvalidInput, ["set", "a", "--expires", "31/01/2031"]),
        (InvalidInput, ["set", "a", "--description", "\udcff"]),
        (InvalidInput, ["set", "a", "--from-file", "/"]),
        (LimitExceeded, ["set", "a", "--description", "x" * 4097]),
        (Conflict, ["set", "db"]),
        (Conflict, ["set", "db/password/more"]),
        (Conflict, ["mv", "db/password", "api/token"]),
        (Conflict, ["mv", "db/password", "api", "--force"]),
        (NotFound, ["mv", "none", "api/token", "--force"]),
        (UsageError, ["mv", "api/token", "api/token", "--force"]),
        (NotFound, ["rm", "db"]),
        (NotFound, ["get", "none"]),
    ],
)
def test_a_refused_command_changes_nothing(error, arguments, at_hand):
    before = at_hand.read_bytes()
    fails(error, *arguments, stdin="value")
    assert at_hand.read_bytes() == before


def test_metadata_outlives_a_new_value_and_a_move(at_hand):
    run("set", "a", "--description", "The key", "--expires", "2031-01-31", "--pattern-id", "aws", stdin="1")
    run("set", "a", "--pattern-id", "", stdin="22")
    run("mv", "a", "api/token", "--force")
    run("rm", "db/password")
    [item] = json.loads(run("ls", "--json").stdout)
    expected = {"path": "api/token", "size": 2, "description": "The key", "expires": "2031-01-31"}
    assert item.items() >= (expected | {"pattern_id": None}).items()
    assert secrets_of(at_hand) == {"api/token": b"22"}


def test_ls_needs_no_key_and_authenticates_when_given_one(vault, passphrase_file):
    assert run("ls", "--vault", vault).stdout == b"api/token\ndb/password\n"
    for pattern in ("db", "db/", "*/pass*"):
        assert run("ls", pattern, "--vault", vault).stdout == b"db/password\n"
    forgery = Forgery(vault.read_bytes())
    del forgery.entries["api/token"]
    vault.write_bytes(bytes(forgery))
    fails(errors.VaultTampered, "ls", "--vault", vault, "--passphrase-file", passphrase_file)


def test_the_table_shows_sizes_and_expiry_and_keeps_text_harmless(at_hand):
    soon = date.today() + timedelta(days=9)
    run("set", "db/password", "--expires", "2001-02-03", "--description", "a\nb\x1b[2J", stdin=bytes(2048))
    run("set", "api/token", "--expires", soon, stdin="x")
    header, token, password = run("ls", "-l").stdout.decode().splitlines()
    assert header.split() == ["PATH", "SIZE", "MODIFIED", "EXPIRES", "DESCRIPTION"]
    assert re.fullmatch(rf"api/token +1 B  .*  {soon} \(in [89] days\)", token)
    assert re.fullmatch(r"db/password  2.0 KiB  .*  2001-02-03 \(expired\) +a b\\x1b\[2J", password)


def test_verify_passes_an_intact_vault(at_hand):
    assert run("verify") == (0, b"", f"{at_hand} is intact: 2 secrets decrypted.\n")


def test_verify_names_the_damaged_secrets_and_salvage_saves_the_rest(at_hand, scratch):
    data = at_hand.read_bytes()
    at_hand.write_bytes(broken := flipped(data, 0, Forgery(data).offset_of("api/token")))
    assert "verify --salvage" in fails(VaultDamaged, "get", "db/password")
    report = run("verify", code=VaultDamaged.exit_code)
    assert report.stdout == b"api/token\n" and "1 of 2 secrets" in report.stderr

    fails(Conflict, "verify", "--salvage", at_hand)
    saved = run("verify", "--salvage", scratch / "saved")
    assert saved.stdout == b"api/token\n" and "Saved 1 of 2" in saved.stderr
    assert secrets_of(scratch / "saved") == {"db/password": b"s3cret"}
    assert at_hand.read_bytes() == broken


@pytest.mark.parametrize("damage", [lambda data: bytes(512) + data[512:], lambda data: data[:-300]])
def test_losing_either_end_of_the_file_loses_no_secret(damage, at_hand, scratch):
    whole = secrets_of(at_hand)
    at_hand.write_bytes(damage(at_hand.read_bytes()))
    assert "no secret is lost" in fails(VaultDamaged, "verify")
    run("verify", "--salvage", scratch / "saved")
    assert secrets_of(scratch / "saved") == whole
    assert layout.parse((scratch / "saved").read_bytes()).generation == 2


def test_salvage_does_not_launder_a_forgery(at_hand, scratch):
    forgery = Forgery(at_hand.read_bytes())
    del forgery.entries["api/token"]
    at_hand.write_bytes(bytes(forgery))
    fails(errors.VaultTampered, "verify", "--salvage", scratch / "saved")
    assert not (scratch / "saved").exists()


@pytest.fixture(params=["dvb", "keyp"])
def foreign(request, at_hand, scratch, passphrase_file):
    path = scratch / f"other.{request.param}"
    run(
        "export", path, "--format", request.param, "--prefix", "app", "--new-passphrase-file", passphrase_file
    )
    return path


def test_another_tools_vault_is_read_but_never_written(foreign):
    before = foreign.read_bytes()
    assert run("get", "app/db/password", "--vault", foreign).stdout == b"s3cret"
    assert run("ls", "--vault", foreign).stdout == b"app/api/token\napp/db/password\n"
    assert "2 secrets decrypted" in run("verify", "--vault", foreign).stderr
    for command in ("set a", "rm db/password", "mv db/password b", "keys rotate"):
        line = fails(errors.Unsupported, *command.split(), "--vault", foreign, stdin="x")
        assert f"hushfs import {foreign}" in line
    assert foreign.read_bytes() == before


@pytest.mark.parametrize("foreign", ["dvb"], indirect=True)
def test_salvage_turns_another_tools_damaged_vault_into_a_native_one(foreign, scratch, passphrase_file):
    foreign.write_bytes(flipped(data := foreign.read_bytes(), len(data) - 1))
    assert (
        run("verify", "--vault", foreign, code=errors.VaultTampered.exit_code).stdout == b"app/db/password\n"
    )
    run(
        "verify", "--vault", foreign, "--salvage", scratch / "saved", "--new-passphrase-file", passphrase_file
    )
    assert secrets_of(scratch / "saved") == {"app/api/token": b"t0ken"}
