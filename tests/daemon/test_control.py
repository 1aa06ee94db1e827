import base64
import contextlib
import errno
import json
import os
import shlex
import shutil
import socket
import stat

import msgspec
import pytest

from sidecar import errors
from sidecar.daemon.client import Client
from sidecar.observe.listeners import MAX_CONNECTIONS
from sidecar.vault import crypto
from tests.support.commands import HUSHFS, fails, hushfs
from tests.support.daemon import as_user, rule
from tests.support.vaults import PASSPHRASE, key_of, make_vault, write_private


def test_the_socket_is_private_and_checks_its_peer(serve_vault):
    daemon = serve_vault()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (daemon.socket, daemon.socket.parent)] == [
        0o600,
        0o700,
    ]
    daemon.socket.chmod(0o666)
    daemon.socket.parent.chmod(0o755)
    reply = as_user(5, 5, lambda: daemon.client.exchange(b'{"command": "lock"}\n'))
    assert json.loads(reply)["error"]["code"] == "NOT_PERMITTED"
    assert daemon.status()["state"] == "unlocked"


def test_a_challenge_works_once_and_a_recorded_unlock_cannot_be_replayed(vault, serve_vault):
    daemon = serve_vault()

    def challenge():
        daemon.client.call("lock")
        return daemon.client.call("challenge", source="main")["challenge"]

    first = challenge()
    sealed = crypto.seal_to(base64.b64decode(first), msgspec.msgpack.encode(key_of(vault)))
    recorded = {"source": "main", "challenge": first, "sealed_key": base64.b64encode(sealed).decode()}
    daemon.client.call("unlock", **recorded)
    assert daemon.read("db/password") == b"s3cret"
    for replay in (recorded | {"challenge": challenge()}, recorded, {"source": "main"}):
        with pytest.raises(errors.WrongCredential):
            daemon.client.call("unlock", **replay)
    assert daemon.read("db/password") == errno.ENOKEY
    assert len(daemon.audit("unlock", result="failed")) == 3


def test_via_sends_neither_the_passphrase_nor_a_usable_key(scratch, vault, serve):
    daemon, tap = serve("--vault", vault), scratch / "tap"
    copy = shutil.copy(vault, scratch / "hosts.vault")
    via = shlex.join(["sh", "-c", f'shift; tee {tap} | {HUSHFS} "$@"', "sh"])
    other = make_vault(scratch / "other.vault", {})
    arguments = ("unlock", "--via", via, "--socket", daemon.socket)
    assert "is not the vault" in fails(errors.Conflict, *arguments, "--vault", other, stdin=PASSPHRASE)
    hushfs(*arguments, "--vault", copy, stdin=PASSPHRASE)
    assert daemon.read("db/password") == b"s3cret"
    [sealed] = [
        each["sealed_key"] for each in map(json.loads, tap.read_text().splitlines()) if "sealed_key" in each
    ]
    assert key_of(vault).secret not in base64.b64decode(sealed)
    assert PASSPHRASE not in tap.read_text()


@pytest.mark.parametrize(
    ("via", "cause"),
    [("true", "without an answer"), ("no-such-program", "cannot run"), ("echo", "did not reach")],
)
def test_a_via_that_leads_nowhere_says_so(via, cause):
    assert cause in fails(errors.DaemonUnreachable, "unlock", "--via", via)


def test_garbage_and_silent_clients_keep_nobody_out(serve_vault):
    daemon = serve_vault()
    places = ((socket.AF_UNIX, str(daemon.socket)), (socket.AF_INET, ("127.0.0.1", daemon.port)))
    garbage = (
        b"\xff\0\n\r\n\r\n",
        b"[" * 60_000 + b"\n",
        b"x" * 200_000,
        b'{"command": "lock", "source": 1}\n',
    )
    with contextlib.ExitStack() as held:
        for family, address in places:
            for sent in (*garbage, *[b""] * 2 * MAX_CONNECTIONS):
                client = held.enter_context(socket.socket(family))
                client.connect(address)
                with contextlib.suppress(ConnectionError):
                    client.sendall(sent)
        assert daemon.status()["state"] == "unlocked"
        assert daemon.http("/healthz") == (200, "ok\n")
    assert daemon.http("/secrets")[0] == 404
    with pytest.raises(errors.InvalidInput):
        daemon.client.call("unlock_failed", source="main", method='x"} 1', code="WRONG_CREDENTIAL")
    assert "unexpected" not in daemon.log()


def test_two_vaults_lock_and_unlock_apart(scratch, vault, passphrase_file, serve):
    second = "another-long-Passphrase-77"
    make_vault(scratch / "work.vault", {"token": b"w0rk"}, second)
    daemon = serve(
        config=f'[[source]]\npath = "{vault}"\npassphrase_file = "{passphrase_file}"\n'
        '[[source]]\nname = "work"\nprefix = "work"\npath = "work.vault"\n'
    )
    assert (daemon.read("db/password"), daemon.read("work/token")) == (b"s3cret", errno.ENOKEY)
    fails(errors.WrongCredential, "unlock", "work", "--socket", daemon.socket, stdin=PASSPHRASE)
    daemon.run("unlock", "work", stdin=second)
    daemon.run("lock", "main")
    assert (daemon.read("db/password"), daemon.read("work/token")) == (errno.ENOKEY, b"w0rk")
    assert json.loads(daemon.run("status", "work", "--json").stdout)["state"] == "unlocked"
    table = [line.split() for line in daemon.run("status").stdout.decode().splitlines()]
    assert [table[3][:3], table[4][:4]] == [
        ["main", "locked", "(manual)"],
        ["work", "work/", "unlocked", "(passphrase)"],
    ]
    assert "the sources are main, work" in fails(errors.NotFound, "lock", "typo", "--socket", daemon.socket)


def test_the_config_names_the_socket_for_every_command(scratch, serve_vault):
    daemon = serve_vault()
    config = write_private(scratch / "client.toml", f'socket = "{daemon.socket.relative_to(scratch)}"\nty po')
    hushfs("lock", env={"HUSHFS_CONFIG": str(config)})
    assert daemon.status()["state"] == "locked"


def test_with_no_daemon_the_error_is_json_on_request():
    error = json.loads(hushfs("status", "--json", code=errors.DaemonUnreachable.exit_code).stdout)
    assert error["code"] == "DAEMON_UNREACHABLE" and error["request_id"]
    assert "no daemon answers" in fails(errors.TimedOut, "wait", "--timeout", "50ms")


def test_a_stale_passphrase_file_does_not_stand_in_the_way_of_a_typed_one(passphrase_file, serve_vault):
    daemon = serve_vault()
    daemon.run("lock")
    write_private(passphrase_file, "no longer the passphrase")
    fails(errors.WrongCredential, "unlock", "--socket", daemon.socket)
    assert f"{passphrase_file} does not unlock" in daemon.run("unlock", stdin=PASSPHRASE).stderr.decode()
    assert daemon.read("db/password") == b"s3cret"


def test_explain_takes_the_running_daemons_config(serve_vault):
    daemon = serve_vault(config=rule("db/*", uid=[5]))
    facts = json.loads(daemon.run("explain", "db/password", "--uid", 5, "--json").stdout)
    assert (facts["config"], facts["exists"], facts["read"]["rule"]) == (str(daemon.config_path), True, 1)


def test_a_strangers_socket_gets_no_request(scratch):
    (scratch / "open").mkdir()
    (scratch / "open").chmod(0o777)
    path = str(scratch / "open/control.sock")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        os.chmod(path, 0o777)
        as_user(6, 6, listener.listen)  # a listener's credentials are those of whoever called listen

        def ask():
            with pytest.raises(errors.NotPermitted) as caught:
                Client(path, timeout=1).call("status")
            return caught.value.message

        assert "belongs to another user" in as_user(5, 5, ask)
