import pytest

from tests.formats.builders import THEIRS
from tests.support.vaults import make_vault, write_private


@pytest.fixture
def empty(scratch):
    return make_vault(scratch / "empty.vault", {})


@pytest.fixture
def theirs(scratch):
    """A file with the passphrase of whatever `builders` makes."""
    return write_private(scratch / "theirs", THEIRS)


@pytest.fixture
def own_passphrase(private_home, passphrase_file, monkeypatch):
    monkeypatch.setenv("HUSHFS_PASSPHRASE_FILE", str(passphrase_file))
