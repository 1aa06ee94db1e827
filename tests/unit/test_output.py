import resource
import subprocess

from sidecar.errors import WriteFailed
from tests.support.commands import HUSHFS
from tests.support.vaults import put


def test_a_value_that_is_written_only_in_part_is_an_error(scratch, vault, passphrase_file, monkeypatch):
    put(vault, {"large": bytes(100_000)})
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with open(scratch / "out", "wb") as out:
        result = subprocess.run(
            [HUSHFS, "get", "large", "--vault", vault, "--passphrase-file", passphrase_file],
            stdout=out,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192)),
        )
    assert result.returncode == WriteFailed.exit_code
