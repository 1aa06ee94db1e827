"""Recovery phrases: English BIP39 words, read as people type them. No error quotes a word."""

from __future__ import annotations

import functools
import hashlib
import re
import unicodedata
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sidecar.errors import WrongCredential

if TYPE_CHECKING:
    from mnemonic import Mnemonic

LENGTHS = (12, 24)
#: BIP39 words differ within their first four letters.
_PREFIX = 4
_HINT = "compare it with your written copy"


def new_phrase(words: int = 12) -> str:
    return _english().generate(strength=words * 32 // 3)


def canonical_phrase(typed: str) -> str:
    """The full lower-case words, joined by single spaces. Raises WrongCredential at a mistake."""
    words = read_words(typed)
    check_phrase(words)
    return " ".join(words)


def split_words(typed: str) -> list[str]:
    """The typed words. If all are numbered, the numbers give the order, so that columns can be pasted."""
    text = unicodedata.normalize("NFKC", typed).lower()
    found = re.findall(r"(?:([0-9]{1,2})[\W_]*)?([^\W\d_]+)", text)
    if sorted(int(number or 0) for number, _ in found) == list(range(1, len(found) + 1)):
        found.sort(key=lambda pair: int(pair[0]))
    return [word for _, word in found]


def read_words(typed: str) -> list[str]:
    """Spell out each typed word. The phrase as a whole is not checked."""
    words = []
    for position, start in enumerate(split_words(typed), 1):
        word = _words_by_prefix().get(start[:_PREFIX], "")
        if not word.startswith(start):
            raise WrongCredential(f"word {position} of the recovery phrase is not in the word list", _HINT)
        words.append(word)
    return words


def check_phrase(words: list[str]) -> None:
    if len(words) not in LENGTHS:
        raise WrongCredential(f"a recovery phrase has 12 or 24 words, and this has {len(words)}", _HINT)
    if not has_checksum(words):
        raise WrongCredential("the recovery phrase fails its checksum: a word is wrong or misplaced", _HINT)


def has_checksum(words: list[str]) -> bool:
    """Like `Mnemonic.check`, which is too slow for the 50,000 candidates of `near_misses`."""
    if len(words) not in LENGTHS:
        return False
    numbers, bits, check_bits = _word_numbers(), 0, len(words) // 3
    for word in words:
        bits = bits << 11 | numbers[word]
    entropy, checksum = divmod(bits, 1 << check_bits)
    return hashlib.sha256(entropy.to_bytes(check_bits * 4)).digest()[0] >> (8 - check_bits) == checksum


def near_misses(words: list[str]) -> Iterator[tuple[WrongCredential, list[str]]]:
    """Every valid phrase that is one slip away, with the error that names the slip."""
    for slip, at, dropped, insertions in _slips(words):
        for insertion in insertions:
            if has_checksum(candidate := words[:at] + insertion + words[at + dropped :]):
                yield WrongCredential(slip, _HINT), candidate


def _slips(words: list[str]) -> Iterator[tuple[str, int, int, list[list[str]]]]:
    """Each slip, its place, how many words mending it drops, and what may go in instead."""
    any_word = [[word] for word in _english().wordlist]
    if len(words) + 1 in LENGTHS:
        for at in range(len(words) + 1):
            yield f"word {at + 1} of the recovery phrase is missing", at, 0, any_word
    elif len(words) - 1 in LENGTHS:
        for at in range(len(words)):
            yield f"word {at + 1} of the recovery phrase is one too many", at, 1, [[]]
    elif len(words) in LENGTHS:
        for at in range(len(words) - 1):
            swapped = [words[at + 1], words[at]]
            yield f"words {at + 1} and {at + 2} of the recovery phrase are swapped", at, 2, [swapped]
        for at in range(len(words)):
            yield f"word {at + 1} of the recovery phrase is wrong", at, 1, any_word


@functools.cache
def _english() -> Mnemonic:
    from mnemonic import Mnemonic

    return Mnemonic("english")


@functools.cache
def _words_by_prefix() -> dict[str, str]:
    return {word[:_PREFIX]: word for word in _english().wordlist}


@functools.cache
def _word_numbers() -> dict[str, int]:
    return {word: number for number, word in enumerate(_english().wordlist)}
