import pytest


@pytest.fixture
def at_hand(vault, passphrase_file, monkeypatch):
    """The vault, which commands find and open without flags."""
    monkeypatch.setenv("HUSHFS_VAULT", str(vault))
    monkeypatch.setenv("HUSHFS_PASSPHRASE_FILE", str(passphrase_file))
    return vault
