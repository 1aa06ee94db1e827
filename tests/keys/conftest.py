from tests.support.keychain import keychain
from tests.support.yubikey import yubikey
from tests.vault.conftest import at_hand

__all__ = ["at_hand", "keychain", "yubikey"]
