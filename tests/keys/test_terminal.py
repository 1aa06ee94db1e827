"""The installed command on a real pseudo-terminal."""

import contextlib
import io
import os
import re
import shlex

import pexpect
import pytest

from tests.keys.steps import ANCHOR, OTHER, WITNESS, add, ids, opens
from tests.support.commands import HUSHFS
from tests.support.forked import CHEAP_FLAGS, run
from tests.support.vaults import PASSPHRASE, secrets_of


class Session:
    def __init__(self, *arguments, shell=None):
        command = shlex.join([HUSHFS, *map(str, arguments)])
        script = (shell or "exec {}").format(command)
        env = {name: value for name, value in os.environ.items() if name != "COLUMNS"} | {"TERM": "xterm"}
        self.child = pexpect.spawn("/bin/sh", ["-c", script], encoding="utf-8", timeout=60, env=env)
        self.child.delaybeforesend = None
        self.child.logfile_read = self._screen = io.StringIO()
        self._secrets = []

    @property
    def screen(self):
        return self._screen.getvalue()

    def answer(self, prompt, text):
        self.child.expect_exact(prompt)
        self.child.sendline(text)

    def whisper(self, prompt, secret):
        self._secrets.append(secret)
        self.answer(prompt, secret)

    def finish(self, code=0):
        """Check the exit code, that no secret was echoed, and that echo is back on."""
        self.child.expect(pexpect.EOF)
        assert self.child.getecho()
        assert self.child.wait() == code, self.screen
        assert not any(line in self.screen for secret in self._secrets for line in secret.splitlines())
        return self.screen


@pytest.fixture
def terminal():
    with contextlib.ExitStack() as stack:

        def start(*arguments, **options):
            session = Session(*arguments, **options)
            stack.callback(session.child.close, force=True)
            return session

        yield start


def choose_passphrase(session, passphrase):
    session.whisper("New passphrase: ", passphrase)
    session.whisper("New passphrase again: ", passphrase)


def test_init_asks_twice_offers_the_keychain_and_has_the_phrase_confirmed(terminal, keychain, scratch):
    session = terminal("init", "--vault", vault := scratch / "vault", *CHEAP_FLAGS)
    session.whisper("New passphrase: ", "password1234")
    session.whisper("New passphrase: ", OTHER)
    session.whisper("New passphrase again: ", PASSPHRASE)
    choose_passphrase(session, PASSPHRASE)
    session.answer("OS keychain", "y")
    session.answer("Have you saved it?", "no")
    assert not vault.exists()
    session.answer("Have you saved it?", "yes")
    screen = session.finish()
    assert "too common" in screen and "differ" in screen
    shown = re.findall(r"\d+\. [a-z]+", screen)
    assert len(shown) == 12 and len(keychain.items()) == 1
    run("verify", "--vault", vault, "--recovery", stdin=" ".join(shown))
    assert secrets_of(vault) == {}


def test_init_says_why_there_is_no_keychain_and_ctrl_c_leaves_nothing(terminal, scratch):
    session = terminal("init", "--vault", scratch / "vault", *CHEAP_FLAGS)
    choose_passphrase(session, PASSPHRASE)
    session.child.expect_exact("Have you saved it?")
    session.child.sendintr()
    assert "because there is no keychain here" in session.finish(130)
    assert os.listdir(scratch) == []


def test_ctrl_c_at_a_hidden_prompt_turns_echo_back_on(terminal, vault):
    session = terminal("get", "db/password", "--vault", vault)
    session.child.expect_exact("Passphrase: ")
    assert not session.child.getecho()
    session.child.sendintr()
    assert "Traceback" not in session.finish(130)


def test_set_prompts_for_the_value_and_refuses_a_paste_of_several_lines(terminal, vault):
    session = terminal("set", "new", "--vault", vault)
    session.whisper("Value of new: ", "typed välue ")
    session.whisper("Passphrase: ", PASSPHRASE)
    session.finish()
    session = terminal("set", "new", "--vault", vault)
    session.whisper("Value of new: ", "first line\nsecond line")
    session.finish(18)
    assert secrets_of(vault)["new"] == "typed välue ".encode()


def test_a_piped_value_leaves_the_terminal_for_the_passphrase(terminal, vault, monkeypatch):
    monkeypatch.setenv("HUSHFS_PASSPHRASE_FILE", f"{vault}.consumed")
    session = terminal("set", "new", "--vault", vault, shell="printf piped | {}")
    session.whisper("Passphrase: ", PASSPHRASE)
    assert ".consumed is not there" in session.finish()
    assert secrets_of(vault)["new"] == b"piped"


def test_a_forgotten_passphrase_is_mended_from_a_phrase_typed_in_two_goes(terminal, vault, passphrase_file):
    words = add(vault, "recovery")[1].decode().split()
    session = terminal("keys", "change-passphrase", "--recovery", "--vault", vault, shell="{} </dev/null")
    session.whisper("Recovery phrase: ", " ".join(words[:5]))
    session.whisper("5 so far", " ".join(words[5:]))
    session.answer("12 so far", "")
    choose_passphrase(session, OTHER)
    assert "Sealing the secrets" in session.finish()
    assert opens(vault, stdin=OTHER)


def test_the_emergency_factor_is_added_and_used_without_echo(terminal, vault):
    parts = {"passphrase": OTHER, "witness phrase": WITNESS, "anchor number": ANCHOR}
    session = terminal("keys", "add", "emergency", "--vault", vault, *CHEAP_FLAGS)
    session.whisper("Passphrase: ", PASSPHRASE)
    for what, secret in parts.items():
        session.whisper(f"New {what}: ", secret)
        session.whisper(f"New {what} again: ", secret)
    session.finish()
    session = terminal("verify", "--emergency", "--vault", vault)
    for what, secret in parts.items():
        session.whisper(f"{what.capitalize()}: ", secret)
    assert "is intact" in session.finish()


def test_revoking_the_envelope_in_use_asks_first(terminal, at_hand):
    add(at_hand, "recovery")
    session = terminal("keys", "revoke", ids(at_hand)[0])
    session.answer("Are you sure", "")
    session.finish(130)
    assert opens(at_hand)


def test_reset_takes_only_the_word_delete(terminal, at_hand):
    for word, code in (("y", 130), ("delete", 0)):
        assert at_hand.exists()
        session = terminal("reset")
        session.answer("Type delete", word)
        assert "its 2 secrets" in session.finish(code)
    assert not at_hand.exists()


def test_ls_fits_the_width_of_the_terminal(terminal, at_hand):
    run("set", "db/password", "--description", "very " * 50, stdin="x")
    header, *rows = terminal("ls").finish().splitlines()
    assert "DESCRIPTION" in header and "EXPIRES" not in header
    assert rows[1].endswith("...") and len(rows[1]) == 80
