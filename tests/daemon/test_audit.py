import errno
import fcntl
import gzip
import json
import os
import signal
import subprocess

from sidecar.errors import AuditBroken, CheckFailed
from tests.support.commands import fails, hushfs, need_root, wait_until
from tests.support.daemon import attempt


def test_the_chain_holds_across_restarts_and_rotations(scratch, serve_vault):
    daemon = serve_vault()
    log = daemon.audit_path
    daemon.read("db/password")
    daemon.stop(signal.SIGKILL)
    daemon = serve_vault()
    log.rename(f"{log}.2")
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(log.exists)
    daemon.read("api/token")
    assert [line["path"] for line in daemon.audit("open")] == ["api/token"]
    daemon.stop()
    (scratch / "mnt.audit.1.gz").write_bytes(gzip.compress(log.read_bytes()))
    log.unlink()  # rotated while no daemon ran
    serve_vault().stop()

    files = sorted(scratch.glob("mnt.audit*"))
    verdict = json.loads(hushfs("audit", "verify", *files, "--json").stdout)
    assert (verdict["lines"], verdict["first_seq"], verdict["last_seq"], verdict["warnings"]) == (7, 1, 7, [])
    assert f"{log} line 1 does not follow" in fails(AuditBroken, "audit", "verify", files[0], files[2])
    log.write_bytes(log.read_bytes().splitlines(keepends=True)[0])
    assert "cut short" in fails(AuditBroken, "audit", "verify", *files, "--anchor", verdict["last_hash"])


def test_lines_go_to_standard_output_by_default(scratch, serve_vault):
    with open(scratch / "out", "wb") as out:
        for _ in range(2):
            daemon = serve_vault(audit=False, stdout=out)
            daemon.read("db/password")
            daemon.stop()
    text = (scratch / "out").read_text()
    assert [json.loads(line)["event"] for line in text.splitlines()] == ["unlock", "open", "lock"] * 2
    saved_by_powershell = ("hushfs: serving\n" + text).replace("\n", "\r\n").encode("utf-16")
    assert (
        b"line 5: a daemon on standard output"
        in hushfs("audit", "verify", "-", stdin=saved_by_powershell).stderr
    )


def test_with_a_stalled_pipe_opens_are_refused_and_lock_and_sigterm_work(serve_vault):
    reader, writer = os.pipe()
    fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 16384)
    daemon = serve_vault(audit=False, stdout=writer)
    os.close(writer)
    granted = 0
    while (result := daemon.read("db/password")) == b"s3cret":
        granted += 1
    assert result == daemon.read("api/token") == errno.EIO
    assert daemon.metric("hushfs_audit_write_failures_total") > 0
    assert daemon.metric("hushfs_opens_total", result="allowed") == granted
    assert os.read(reader, 1 << 16).count(b'"allowed"') >= granted
    os.set_blocking(reader, False)

    def drain_and_read():
        attempt(lambda: os.read(reader, 1 << 16))
        return daemon.read("db/password")

    wait_until(lambda: drain_and_read() == b"s3cret")
    daemon.wait_for_value("db/password", errno.EIO)
    daemon.run("lock")
    assert daemon.stop() == 0
    os.close(reader)


def test_with_a_full_disk_opens_are_refused_until_there_is_room(scratch, serve_vault):
    need_root()
    (small := scratch / "small").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16k", "none", small], check=True)
    try:
        (small / "ballast").write_bytes(bytes(12 << 10))
        daemon = serve_vault("--audit-log", small / "audit", audit=False)
        daemon.wait_for_value("db/password", errno.EIO)
        assert "No space left" in daemon.log()
        assert "No space left" in daemon.status()["problems"][0]
        fails(CheckFailed, "status", "--check", "--socket", daemon.socket)
        daemon.run("lock")
        daemon.run("unlock")
        (small / "ballast").unlink()
        daemon.wait_for_value("db/password", b"s3cret")
        daemon.stop()
        assert hushfs("audit", "verify", small / "audit").stderr == b""
    finally:
        subprocess.run(["umount", "--lazy", small], check=True)


def test_a_terminal_that_nobody_reads_does_not_stop_a_lock(serve_vault):
    controller, terminal = os.openpty()
    daemon = serve_vault(audit=False, stdout=terminal)
    daemon.wait_for_value("db/password", errno.EIO)
    daemon.run("lock")
    assert daemon.stop() == 0
    os.close(terminal)
    os.close(controller)


def test_a_deleted_log_is_made_anew(serve_vault):
    daemon = serve_vault()
    daemon.audit_path.unlink()
    wait_until(daemon.audit_path.exists)
    daemon.read("db/password")
    assert [line["seq"] for line in daemon.audit()] == [2]
