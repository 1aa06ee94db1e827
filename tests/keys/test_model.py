"""Random sequences of changes to a vault on disk agree with a dictionary."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from sidecar.errors import Conflict, NotFound, WrongCredential
from sidecar.vault import factors
from tests.support.vaults import CHEAP, add_passphrase, editing, key_of, make_vault, secrets_of

paths = st.sampled_from(["a", "b", "a/b", "a/b/c", "b/é", "ab"])
choices = st.integers(0, 99)


class VaultMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.directory = tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
        self.path = make_vault(Path(self.directory.name, "vault"), {}, "passphrase 0")
        self.secrets, self.valid, self.retired = {}, ["passphrase 0"], []

    def teardown(self):
        self.directory.cleanup()

    def pick(self, choice):
        return self.valid[choice % len(self.valid)]

    def fresh_passphrase(self):
        return f"passphrase {len(self.valid) + len(self.retired)}"

    def retire(self, passphrase):
        self.valid.remove(passphrase)
        self.retired.append(passphrase)

    def clashes(self, path, leaving=None):
        others = self.secrets.keys() - {leaving}
        return any(other.startswith(f"{path}/") or path.startswith(f"{other}/") for other in others)

    def change(self, by, action, refusal=None):
        """Whether it was done. Even in memory, a refused change must leave no trace."""
        with editing(self.path, self.pick(by)) as vault:
            if refusal:
                with pytest.raises(refusal):
                    action(vault)
            else:
                action(vault)
        return not refusal

    @rule(by=choices, path=paths, value=st.binary(max_size=9))
    def set(self, by, path, value):
        if self.change(by, lambda vault: vault.put(path, value), self.clashes(path) and Conflict):
            self.secrets[path] = value

    @rule(by=choices, path=paths)
    def rm(self, by, path):
        if self.change(by, lambda vault: vault.remove(path), path not in self.secrets and NotFound):
            del self.secrets[path]

    @rule(by=choices, old=paths, new=paths)
    def mv(self, by, old, new):
        taken = new in self.secrets or self.clashes(new, leaving=old)
        refusal = NotFound if old not in self.secrets else taken and Conflict
        if self.change(by, lambda vault: vault.move(old, new), refusal):
            self.secrets[new] = self.secrets.pop(old)

    @rule(by=choices)
    def add(self, by):
        self.change(by, lambda vault: add_passphrase(vault, self.fresh_passphrase()))
        self.valid.append(self.fresh_passphrase())

    @rule(by=choices, whom=choices)
    def revoke(self, by, whom):
        envelope = key_of(self.path, self.pick(whom)).envelope
        if self.change(by, lambda vault: vault.revoke(envelope), len(self.valid) == 1 and Conflict):
            self.retire(self.pick(whom))

    @rule(by=choices)
    def rotate(self, by):
        self.change(by, lambda vault: vault.rotate())

    @rule(by=choices, whose=choices)
    def change_passphrase(self, by, whose):
        old, new = self.pick(whose), self.fresh_passphrase()

        def replace(vault):
            recipient = factors.enroll(vault.vault_id, "passphrase", [new.encode()], CHEAP)
            vault.replace_envelope(key_of(self.path, old).envelope, recipient)

        self.change(by, replace)
        self.retire(old)
        self.valid.append(new)

    @invariant()
    def exactly_the_valid_passphrases_give_the_secrets(self):
        for passphrase in self.valid:
            assert secrets_of(self.path, passphrase) == self.secrets
        for passphrase in self.retired:
            with pytest.raises(WrongCredential):
                key_of(self.path, passphrase)


TestVaultMachine = VaultMachine.TestCase
TestVaultMachine.settings = settings(max_examples=30, stateful_step_count=30)
