import json
import os
import socket
import time

import pytest

from sidecar.errors import FactorUnavailable, RateLimited, WriteFailed, WrongCredential
from tests.keys.steps import ANCHOR, EMERGENCY_ANSWERS, OTHER, WITNESS, add, audit_lines, opens
from tests.support import commands
from tests.support.commands import free_port, wait_until
from tests.support.forked import Command, fails, run
from tests.support.vaults import PASSPHRASE, make_vault, write_private

WRONG_ANSWERS = EMERGENCY_ANSWERS.replace(ANCHOR, "1234")


@pytest.fixture
def get(vault, passphrase_file):
    add(vault, "emergency", answers=EMERGENCY_ANSWERS)
    return ("get", "db/password", "--vault", vault, "--emergency")


@pytest.fixture
def use_webhook(scratch, monkeypatch):
    def configure(port):
        text = f'emergency_webhook = "http://127.0.0.1:{port}/hook/t0ken"'
        monkeypatch.setenv("HUSHFS_CONFIG", str(write_private(scratch / "config.toml", text)))
        monkeypatch.setenv("no_proxy", "*")

    return configure


def outcomes(event):
    lines = [line for line in audit_lines() if line["event"] == event and line["result"] != "started"]
    return [line.get("reason", line["result"]) for line in lines]


def redate(private_home, hours):
    for attempt in private_home.glob("state/hushfs/emergency/*/*"):
        os.utime(attempt, (moment := time.time() + hours * 3600, moment))


def test_three_attempts_in_24_hours_and_each_is_audited(get, vault, private_home):
    fails(WrongCredential, *get, stdin=WRONG_ANSWERS)
    fails(FactorUnavailable, *get, stdin=OTHER)  # given up at a prompt, so it does not count
    assert "1 attempt left" in run(*get, stdin=EMERGENCY_ANSWERS).stderr
    fails(WrongCredential, *get, stdin=WRONG_ANSWERS)
    redate(private_home, -23)
    assert "try again in " in commands.fails(RateLimited, *get, stdin=EMERGENCY_ANSWERS)
    assert opens(vault, stdin=PASSPHRASE)
    redate(private_home, -24.01)
    assert run(*get, stdin=EMERGENCY_ANSWERS).stdout == b"s3cret"
    wrong, limited = WrongCredential.code, RateLimited.code
    assert outcomes("unlock") == [wrong, FactorUnavailable.code, "ok", wrong, limited, "ok"]


def test_the_everyday_passphrase_file_wastes_no_attempt(get, at_hand, scratch):
    assert run(*get, stdin=EMERGENCY_ANSWERS).stdout == b"s3cret"
    named = write_private(scratch / "emergency", OTHER)
    assert run(*get, "--passphrase-file", named, stdin=f"{WITNESS}\n{ANCHOR}").stdout == b"s3cret"


def test_attempts_at_the_same_time_do_not_get_round_the_limit(get):
    attempts = [Command(*get, stdin=WRONG_ANSWERS) for _ in range(7)]
    assert sorted(each.wait().code for each in attempts) == [5] * 3 + [RateLimited.exit_code] * 4


def test_the_limit_follows_the_vault_and_binds_no_other(get, vault, scratch):
    for command in (["verify"], ["keys", "rotate"], ["ls"]):
        run(*command, *get[2:], stdin=EMERGENCY_ANSWERS)
    fails(RateLimited, "verify", "--emergency", "--vault", vault.rename(scratch / "moved"))
    add(make_vault(vault, {"db/password": b"s3cret"}), "emergency", answers=EMERGENCY_ANSWERS)
    assert run(*get, stdin=EMERGENCY_ANSWERS).stdout == b"s3cret"


def test_unlocking_a_daemon_is_rationed_too(get, vault, passphrase_file, serve):
    daemon = serve("--vault", vault, "--passphrase-file", passphrase_file)
    unlock = ("unlock", "--emergency", "--socket", daemon.socket)
    for _ in range(2):
        fails(WrongCredential, *get, stdin=WRONG_ANSWERS)
    daemon.client.call("lock")
    run(*unlock, stdin=EMERGENCY_ANSWERS)
    assert (daemon.status()["method"], daemon.read("db/password")) == ("emergency", b"s3cret")
    daemon.client.call("lock")
    fails(RateLimited, *unlock, stdin=EMERGENCY_ANSWERS)
    assert daemon.status()["state"] == "locked"


def test_a_clock_that_was_set_back_neither_frees_attempts_nor_bars_them_for_years(get, private_home):
    for _ in range(3):
        fails(WrongCredential, *get, stdin=WRONG_ANSWERS)
    redate(private_home, 10 * 365 * 24)
    fails(RateLimited, *get, stdin=EMERGENCY_ANSWERS)
    dates = [each.stat().st_mtime for each in private_home.glob("state/hushfs/emergency/*/*")]
    assert len(dates) == 3 and max(dates) <= time.time()


def test_an_attempt_that_cannot_be_counted_is_not_made(get, private_home):
    (private_home / "state/hushfs/emergency").touch()
    assert "cannot count" in fails(WriteFailed, *get, stdin=EMERGENCY_ANSWERS)


def test_the_webhook_hears_of_it_and_the_unlock_does_not_wait_for_the_answer(get, vault, use_webhook):
    with socket.create_server(("127.0.0.1", 0)) as server:
        use_webhook(server.getsockname()[1])
        # This returns only when nothing holds the command's pipes any more, and the server has not answered.
        assert commands.hushfs(*get, stdin=EMERGENCY_ANSWERS).stdout == b"s3cret"
        server.settimeout(60)
        with server.accept()[0] as connection:
            request = b""
            while not request.endswith(b"}"):
                request += (piece := connection.recv(4096))
                assert piece
            connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
    assert wait_until(lambda: outcomes("webhook"), 60) == ["ok"]
    assert request.startswith(b"POST /hook/t0ken ")
    expected = {"event": "emergency_unlock", "result": "ok", "vault": vault.read_bytes()[10:26].hex()}
    assert json.loads(request.partition(b"\r\n\r\n")[2]).items() >= expected.items()
    assert not any(secret.encode() in request for secret in (OTHER, WITNESS, ANCHOR, "s3cret"))


def test_a_webhook_that_is_down_is_audited_without_its_url(get, use_webhook):
    use_webhook(free_port())
    assert run(*get, stdin=EMERGENCY_ANSWERS).stdout == b"s3cret"
    assert wait_until(lambda: outcomes("webhook"), 60) == ["ConnectionError"]
    assert "t0ken" not in str(audit_lines())
