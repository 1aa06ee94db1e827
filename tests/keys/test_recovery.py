import pytest
from hypothesis import given
from hypothesis import strategies as st
from mnemonic import Mnemonic

from sidecar.errors import WrongCredential
from sidecar.vault import factors, recovery
from tests.support.forked import fails, run
from tests.support.vaults import editing

WORDS = Mnemonic("english").to_mnemonic(bytes(range(100, 116))).split()
NUMBERED = [f"{number}. {word}" for number, word in enumerate(WORDS, 1)]


@pytest.fixture
def get(vault):
    with editing(vault) as opened:
        opened.add_envelope(factors.enroll(opened.vault_id, "recovery", [" ".join(WORDS).encode()], None), "")
    return ("get", "db/password", "--vault", vault, "--recovery")


@pytest.mark.parametrize(
    "typed",
    {
        "capitals": " ".join(WORDS).upper(),
        "spaces": "  " + " \t\u00a0".join(WORDS) + " \n\n",
        "lines": "\r\n".join(WORDS),
        "commas": ", ".join(WORDS).title() + ".",
        "numbered": "\n".join(NUMBERED),
        "numbered-tightly": " ".join(each.replace(". ", ")") for each in NUMBERED),
        "columns": "\n".join(f"{NUMBERED[row]}   {NUMBERED[row + 6]}" for row in range(6)),
        "prefixes": " ".join(word[:4] for word in WORDS),
        "utf-16": " ".join(WORDS).encode("utf-16"),
    }.items(),
    ids=lambda pair: pair[0],
)
def test_the_phrase_is_accepted_as_people_type_it(typed, get):
    assert run(*get, stdin=typed[1]).stdout == b"s3cret"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*WORDS[:6], "zzyzx", *WORDS[7:]], "word 7 of the recovery phrase is not in the word list"),
        ([*WORDS[:4], "zebra", *WORDS[5:]], "word 5 of the recovery phrase is wrong"),
        ([*WORDS[:2], *WORDS[3:]], "word 3 of the recovery phrase is missing"),
        ([*WORDS[:9], "zebra", *WORDS[9:]], "word 10 of the recovery phrase is one too many"),
        ([WORDS[1], WORDS[0], *WORDS[2:]], "words 1 and 2 of the recovery phrase are swapped"),
        (WORDS[:7], "this has 7"),
        (["zebra"] * 12, "fails its checksum"),
        (Mnemonic("english").to_mnemonic(bytes(16)).split(), "revoked or for another vault"),
    ],
)
def test_a_mistake_is_named_by_its_position_and_never_quoted(words, cause, get):
    line = fails(WrongCredential, *get, stdin=" ".join(words))
    assert cause in line
    assert not set(line.split()) & set(words)


@given(st.sampled_from([16, 32]).flatmap(lambda size: st.binary(min_size=size, max_size=size)), st.data())
def test_the_quick_checksum_agrees_with_the_library(entropy, data):
    english = Mnemonic("english")
    words = english.to_mnemonic(entropy).split()
    assert recovery.has_checksum(words)
    words[-1] = data.draw(st.sampled_from(english.wordlist))
    assert recovery.has_checksum(words) == english.check(" ".join(words))
