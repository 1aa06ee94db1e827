import contextlib
import errno
import itertools
import os
import resource
import signal
import stat
import struct
import subprocess
import sys

import pytest

from sidecar.errors import Conflict, TimedOut, VaultDamaged, WriteFailed, WrongCredential
from sidecar.vault import files, layout
from tests.support.commands import need_root
from tests.support.forked import CHEAP_FLAGS, Command, fails, run
from tests.support.vaults import PASSPHRASE, add_passphrase, editing, make_vault, secrets_of, write_private

SECRETS = {"db/password": b"s3cret", "api/token": b"t0ken"}
NEW_PASSPHRASE = "walrus-Ember-77-cobalt-thistle"
_NOBODY = 0xFFFFFFFF
_ACL_ENTRIES = [(1, 6, _NOBODY), (2, 4, 999), (4, 0, _NOBODY), (16, 4, _NOBODY), (32, 0, _NOBODY)]  # u:999:r
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in _ACL_ENTRIES)


@pytest.fixture
def mount():
    need_root()
    points = []

    def start(*arguments):
        subprocess.run(["mount", *arguments], check=True)
        points.append(arguments[-1])

    yield start
    for point in points:
        subprocess.run(["umount", "--lazy", point], check=True)


def test_twenty_concurrent_sets_lose_nothing_even_during_rotations(at_hand):
    added = {f"new/{number}": b"value %d" % number for number in range(20)}
    with files.writer_lock(str(at_hand)):
        # The children inherit this lock, so each must let go of it. They then all start from one version.
        release = lambda: os.closerange(3, 1024)  # noqa: E731
        commands = [Command("set", path, stdin=value, prepare=release) for path, value in added.items()]
        commands += [Command("keys", "rotate", prepare=release) for _ in range(3)]
    assert [command.wait().code for command in commands] == [0] * 23
    assert secrets_of(at_hand) == SECRETS | added
    assert layout.parse(at_hand.read_bytes()).generation == 24


def die_at_call(number):
    """SIGKILL just before or after the n-th system call that the file layer makes."""
    calls = itertools.count()

    def watch(frame, event, function):
        if event in ("c_call", "c_return") and frame.f_code.co_filename == files.__file__:
            is_io = function.__module__ in ("posix", "fcntl") or function.__name__ in ("write", "flush")
            if is_io and next(calls) == number:
                os.kill(os.getpid(), signal.SIGKILL)

    return lambda: sys.setprofile(watch)


def state_of(path):
    """The secrets under each passphrase that opens them."""
    opened = {}
    for passphrase in (PASSPHRASE, NEW_PASSPHRASE, "spare"):
        with contextlib.suppress(WrongCredential):
            opened[passphrase] = secrets_of(path, passphrase)
    assert opened
    return opened


@pytest.mark.parametrize(
    "command",
    [
        "set api/token",
        "rm api/token",
        "mv api/token moved",
        "keys add passphrase",
        "keys revoke SPARE",
        "keys rotate",
        "keys change-passphrase",
    ],
)
def test_kill_9_at_any_point_leaves_the_old_vault_or_the_new(command, at_hand):
    with editing(at_hand) as vault:
        arguments = command.replace("SPARE", add_passphrase(vault, "spare").id).split()
    arguments += CHEAP_FLAGS if "add" in arguments else []
    original = at_hand.read_bytes()
    run(*arguments, stdin=NEW_PASSPHRASE)
    finished, outcomes = state_of(at_hand), set()
    for number in itertools.count():
        at_hand.write_bytes(original)
        result = run(*arguments, stdin=NEW_PASSPHRASE, prepare=die_at_call(number), code=None)
        if result.code != -signal.SIGKILL:
            break
        outcomes.add(unchanged := at_hand.read_bytes() == original)
        assert unchanged or state_of(at_hand) == finished
    assert (result.code, outcomes) == (0, {True, False})
    assert sorted(os.listdir(at_hand.parent)) == ["app.vault", "passphrase"]


def test_dying_halfway_through_the_bytes_leaves_the_old_vault_and_the_next_write_clears_up(at_hand):
    def die_after_50_kilobytes():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    run("set", "big", stdin=bytes(100_000), prepare=die_after_50_kilobytes, code=-signal.SIGXFSZ)
    assert (at_hand.parent / ".app.vault.new").stat().st_size == 50_000
    assert secrets_of(at_hand) == SECRETS
    run("set", "small", stdin="x")
    assert not (at_hand.parent / ".app.vault.new").exists()


def test_a_killed_init_leaves_no_vault_or_a_whole_one(scratch, passphrase_file):
    path, outcomes = scratch / "new.vault", set()
    for number in itertools.count():
        arguments = ("init", "--vault", path, "--passphrase-file", passphrase_file, *CHEAP_FLAGS)
        if run(*arguments, prepare=die_at_call(number), code=None).code == 0:
            break
        outcomes.add(path.exists())
        if path.exists():
            assert secrets_of(path) == {}
            path.unlink()
    assert outcomes == {True, False}
    run("reset", "--yes", "--vault", path)
    assert os.listdir(scratch) == ["passphrase"]


def test_a_full_disk_leaves_the_old_vault_whole(tmp_path, mount):
    mount("-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path)
    path = make_vault(tmp_path / "vault", {"big": bytes(40_000)})
    before = path.read_bytes()
    for command in (["set", "more", "--generate"], ["keys", "rotate"]):
        assert "No space left" in fails(WriteFailed, *command, "--vault", path, stdin=PASSPHRASE)
        assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["vault"])


def test_a_vault_that_is_a_mount_point_is_explained_and_not_overwritten(at_hand, tmp_path, mount):
    (inside := tmp_path / "app.vault").touch()
    mount("--bind", at_hand, inside)
    before = at_hand.read_bytes()
    for command in (["set", "a"], ["keys", "rotate"], ["reset", "--yes"]):
        line = fails(WriteFailed, *command, "--vault", inside, stdin="x")
        assert "itself a mount point" in line and "bind the vault's directory" in line
    assert at_hand.read_bytes() == before
    assert run("get", "db/password", "--vault", inside).stdout == b"s3cret"


def test_a_read_only_filesystem_is_named(tmp_path, mount):
    mount("-t", "tmpfs", "tmpfs", tmp_path)
    path = make_vault(tmp_path / "vault", {"a": b"1"})
    subprocess.run(["mount", "-o", "remount,ro", tmp_path], check=True)
    assert "Read-only" in fails(WriteFailed, "rm", "a", "--vault", path, stdin=PASSPHRASE)
    assert "Read-only" in fails(WriteFailed, "reset", "--yes", "--vault", path)


def test_a_write_keeps_the_owner_mode_acl_and_symlink(at_hand, scratch):
    need_root()
    os.chown(at_hand, 1234, 5678)
    os.setxattr(at_hand, "system.posix_acl_access", ACL)
    (link := scratch / "link").symlink_to(at_hand.name)
    before = at_hand.stat()
    run("set", "a", "--vault", link, stdin="1")
    after = at_hand.stat()
    assert link.is_symlink() and secrets_of(at_hand)["a"] == b"1"
    assert (after.st_uid, after.st_gid, stat.S_IMODE(after.st_mode)) == (1234, 5678, 0o640)
    assert os.getxattr(at_hand, "system.posix_acl_access") == ACL
    assert after.st_ino != before.st_ino


def test_the_data_is_synced_before_the_rename_and_the_directory_after(vault, monkeypatch):
    steps, rename = [], os.rename
    monkeypatch.setattr(os, "fsync", lambda fd: steps.append(stat.S_IFMT(os.fstat(fd).st_mode)))
    monkeypatch.setattr(os, "rename", lambda *names: (steps.append("rename"), rename(*names)))
    with editing(vault):
        pass
    assert steps == [stat.S_IFREG, "rename", stat.S_IFDIR]


def test_unchanged_entries_keep_their_ciphertext(at_hand):
    before = layout.parse(at_hand.read_bytes()).sealed_values
    run("set", "db/password", stdin="s3cret")
    after = layout.parse(at_hand.read_bytes()).sealed_values
    assert [old == new for old, new in zip(before, after, strict=True)] == [True, False]


def test_a_file_that_does_not_parse_is_never_written_over(at_hand):
    at_hand.write_bytes(broken := at_hand.read_bytes()[:-1])
    fails(VaultDamaged, "set", "a", stdin="1")
    fails(VaultDamaged, "keys", "rotate")
    fails(Conflict, "init")
    assert at_hand.read_bytes() == broken


def test_a_writer_that_never_finishes_gives_a_time_out(vault, monkeypatch):
    monkeypatch.setattr(files, "LOCK_TIMEOUT", 0)
    with files.writer_lock(str(vault)), pytest.raises(TimedOut), editing(vault):
        pass


def test_creating_loses_no_race(scratch, monkeypatch):
    path, link = scratch / "vault", os.link
    monkeypatch.setattr(os, "link", lambda *names: (write_private(path, "first"), link(*names)))
    with pytest.raises(Conflict):
        files.create_file(str(path), b"second")
    assert (path.read_text(), os.listdir(scratch)) == ("first", ["vault"])


def test_a_write_takes_no_acl_from_the_directory(at_hand):
    at_hand.chmod(0o640)
    os.setxattr(at_hand.parent, "system.posix_acl_default", ACL)
    run("set", "a", stdin="1")
    assert "system.posix_acl_access" not in os.listxattr(at_hand)
    assert stat.S_IMODE(at_hand.stat().st_mode) == 0o640


def test_a_writer_that_is_finishing_leaves_the_next_writers_file_alone(vault, monkeypatch):
    theirs = vault.with_name(f".{vault.name}.new")
    monkeypatch.setattr(files, "_sync_directory", lambda _: theirs.touch())
    with editing(vault):
        pass
    assert theirs.exists()


@pytest.mark.parametrize(("number", "code"), [(errno.EINVAL, 0), (errno.EIO, WriteFailed.exit_code)])
def test_a_change_that_took_effect_is_never_reported_as_not_made(number, code, at_hand, monkeypatch):
    def fsync(descriptor):
        if os.path.samestat(os.fstat(descriptor), at_hand.parent.stat()):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)
    result = run("keys", "change-passphrase", stdin=NEW_PASSPHRASE, code=code)
    assert ("was changed" if code else "Changed the passphrase") in result.stderr
    assert secrets_of(at_hand, NEW_PASSPHRASE) == SECRETS


def test_a_read_error_is_reported_as_damage(vault, monkeypatch):
    monkeypatch.setattr(files, "_open_vault", lambda path: os.open(path, os.O_WRONLY))  # reading it fails
    with pytest.raises(VaultDamaged, match="ddrescue"):
        files.read_vault_file(str(vault))
