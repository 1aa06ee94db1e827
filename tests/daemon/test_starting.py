import contextlib
import errno
import os
import shutil
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pexpect
import pytest

from sidecar import errors, host
from sidecar.vault.crypto import Cost
from tests.support.commands import HUSHFS, fails, hushfs, need_root, wait_until
from tests.support.daemon import Daemon, attempt, process_memory_holds
from tests.support.keychain import keychain  # noqa: F401
from tests.support.vaults import PASSPHRASE, make_vault, write_private


@pytest.fixture
def refusal(scratch, vault, passphrase_file):
    """The one line with which `serve` gives up."""
    need_root()

    def run(error_class, *arguments):
        defaults = ("--vault", vault, "--passphrase-file", passphrase_file)
        line = fails(error_class, "serve", scratch / "mnt", *defaults, *arguments)
        assert host.mount_at(str(scratch / "mnt")) is None
        return line

    return run


def test_each_failure_to_start_is_one_line_with_its_cause(scratch, refusal):
    wrong = write_private(scratch / "wrong", "not the passphrase")
    assert "wrong passphrase" in refusal(errors.WrongCredential, "--passphrase-file", wrong)
    for waiting in ([], ["--passphrase-file", scratch / "later"]):
        assert "missing.vault" in refusal(
            errors.VaultNotFound, "--vault", scratch / "missing.vault", *waiting
        )
    assert "is a directory" in refusal(errors.VaultNotFound, "--vault", scratch)
    assert "is a directory" in refusal(errors.FactorUnavailable, "--passphrase-file", scratch)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in refusal(errors.AddressUnavailable, "--metrics", address)
    typo = write_private(scratch / "typo.toml", '\nidle_timout = "1m"')
    assert "did you mean 'idle_timeout'" in refusal(errors.ConfigError, "--config", typo)
    assert "not a duration" in refusal(errors.UsageError, "--ttl", "soon")
    assert "under the mount" in refusal(errors.ConfigError, "--audit-log", scratch / "mnt/audit")
    assert "is no socket" in refusal(errors.AddressUnavailable, "--socket", wrong)
    assert wrong.read_text() == "not the passphrase"


def test_without_dev_fuse_it_says_so(scratch, vault, passphrase_file):
    need_root()
    for file in (vault, passphrase_file):
        shutil.copy(file, os.environ["XDG_RUNTIME_DIR"])
    script = 'mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec "$@"'
    command = [HUSHFS, "serve", "mnt", "--vault", vault.name, "--passphrase-file", passphrase_file.name]
    result = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, "sh", *command],
        cwd=os.environ["XDG_RUNTIME_DIR"],
        capture_output=True,
        text=True,
    )
    [line] = [line for line in result.stderr.splitlines() if "warning" not in line]
    assert (result.returncode, "/dev/fuse" in line) == (errors.MountFailed.exit_code, True)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_locks_and_unmounts_with_files_open(ending, serve_vault):
    daemon = serve_vault()
    keeper = daemon.pids()[1]
    held = os.open(daemon.mount / "db/password", os.O_RDONLY)
    assert os.read(held, 6) == b"s3cret"
    assert daemon.stop(ending) == 0
    assert attempt(lambda: os.pread(held, 6, 0)) in (errno.ENOTCONN, errno.ECONNABORTED)
    attempt(lambda: os.close(held))
    assert host.mount_at(str(daemon.mount)) is None
    assert not os.path.exists(f"/proc/{keeper}")
    assert os.listdir(daemon.socket.parent) == []
    assert daemon.audit()[-1]["reason"] == "shutdown"


def test_an_unmount_from_outside_ends_it(serve_vault):
    daemon = serve_vault()
    subprocess.run(["umount", daemon.mount], check=True)
    assert daemon.process.wait(30) == 0


def test_a_start_detaches_its_own_dead_mount_and_leaves_a_live_one(vault, serve_vault):
    first = serve_vault()
    arguments = ("--vault", vault, "--audit-log", first.audit_path, "--socket", first.socket)
    assert "another hushfs is serving" in fails(errors.MountFailed, "serve", first.mount, *arguments)
    elsewhere = first.mount.with_name("other")
    assert "another hushfs listens" in fails(
        errors.AddressUnavailable, "serve", elsewhere, "--vault", vault, "--socket", first.socket
    )
    assert first.read("db/password") == b"s3cret"
    first.stop(signal.SIGKILL)
    second = serve_vault()
    assert "detached a dead mount" in second.log()
    assert second.read("db/password") == b"s3cret"
    assert sum(mount.point == str(second.mount) for mount in host.mounts()) == 1


def test_a_vault_that_is_a_mount_point_draws_a_warning(scratch, vault, passphrase_file, serve):
    (bound := scratch / "bound.vault").touch()
    subprocess.run(["mount", "--bind", vault, bound], check=True)
    try:
        assert "itself a mount point" in serve("--vault", bound, "--passphrase-file", passphrase_file).log()
    finally:
        subprocess.run(["umount", "--lazy", bound], check=True)


def test_readiness_waits_for_required_paths(vault, passphrase_file, serve_vault):
    daemon = serve_vault(config='require = ["db/later"]')
    assert daemon.http("/readyz")[0] == 503
    assert "db/later" not in daemon.http("/readyz")[1]
    assert "db/later" in fails(errors.CheckFailed, "status", "--check", "--socket", daemon.socket)
    with subprocess.Popen([HUSHFS, "wait", "--socket", daemon.socket]) as waiting:
        hushfs("set", "db/later", "--vault", vault, "--passphrase-file", passphrase_file, stdin="x")
    assert waiting.returncode == 0
    assert daemon.http("/readyz")[0] == 200
    daemon.run("status", "--check")


def test_on_a_terminal_it_asks_without_echo(scratch, vault):
    need_root()
    with pexpect.spawn(HUSHFS, ["serve", f"{scratch}/mnt", "--vault", str(vault)], timeout=60) as terminal:
        terminal.expect("Passphrase: ")
        terminal.sendline(PASSPHRASE)
        terminal.expect("Unlocked main")
        assert PASSPHRASE.encode() not in terminal.before
        assert (scratch / "mnt/db/password").read_bytes() == b"s3cret"
        assert not process_memory_holds(terminal.pid, PASSPHRASE.encode())
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 0


def test_a_wrong_passphrase_on_standard_input_ends_it(scratch, vault):
    need_root()
    result = hushfs(
        "serve", scratch / "mnt", "--vault", vault, stdin="wrong", code=errors.WrongCredential.exit_code
    )
    assert b"error: wrong passphrase" in result.stderr
    assert host.mount_at(str(scratch / "mnt")) is None


def test_the_keychain_unlocks_with_its_flag_and_without(scratch, vault, passphrase_file, keychain, serve):  # noqa: F811
    hushfs("keys", "add", "keychain", "--vault", vault, "--passphrase-file", passphrase_file)
    [item] = keychain.items().values()
    for name, flags in (("flagged", ["--keychain"]), ("bare", [])):
        daemon = serve("--vault", vault, *flags, name=name)
        daemon.wait_for_value("db/password", b"s3cret")
        assert daemon.status()["method"] == "keychain"
        wait_until(lambda daemon=daemon: len(daemon.pids()) == 2)
        daemon.run("lock")
        assert not daemon.memory_holds(item.encode())
        daemon.run("unlock")
        assert daemon.read("db/password") == b"s3cret"
    keychain.lock()
    assert "locked" in fails(
        errors.KeychainLocked, "serve", scratch / "third", "--vault", vault, "--keychain"
    )


@pytest.mark.parametrize("kind", ["stdin", "descriptor"])
def test_the_passphrase_file_may_be_a_pipe(kind, vault, serve):
    reader, writer = os.pipe()
    os.write(writer, PASSPHRASE.encode())
    os.close(writer)
    path, popen = (
        ("/dev/stdin", {"stdin": reader})
        if kind == "stdin"
        else (f"/dev/fd/{reader}", {"pass_fds": [reader]})
    )
    daemon = serve("--vault", vault, "--passphrase-file", path, **popen)
    os.close(reader)
    daemon.wait_for_value("db/password", b"s3cret")
    assert not process_memory_holds(daemon.process.pid, PASSPHRASE.encode())


@pytest.mark.parametrize("mode", ["mount", "shared"])
def test_it_refuses_to_depend_on_its_own_mount(mode, scratch, refusal):
    (scratch / "link").symlink_to("mnt")
    assert "under the mount" in refusal(
        errors.ConfigError, "--mode", mode, "--passphrase-file", scratch / "link/x"
    )


def test_a_lock_during_the_first_unlock_leaves_it_serving_locked(scratch, passphrase_file):
    slow = make_vault(scratch / "slow.vault", {"a": b"1"}, cost=Cost(256 << 10, 6))
    daemon = Daemon(scratch, "--vault", slow, "--passphrase-file", passphrase_file)
    with contextlib.closing(daemon), ThreadPoolExecutor(1) as pool:
        started = pool.submit(daemon.start)
        wait_until(lambda: daemon.socket.is_socket() and daemon.run("status", code=None).returncode == 0)
        daemon.client.call("lock")
        assert started.result().read("a") == errno.ENOKEY


def test_settings_that_will_not_do_what_they_seem_to_draw_a_warning(private_home, vault, serve):
    (private_home / "config/hushfs").mkdir(parents=True)
    (private_home / "config/hushfs/config.toml").touch()
    log = serve("--vault", vault, "--auto-unlock").log()
    assert "config.toml do not apply" in log and "main cannot auto-unlock" in log
