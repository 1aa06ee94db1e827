"""What a new passphrase must be like. Existing ones are never judged."""

from __future__ import annotations

import unicodedata

from sidecar.errors import InvalidInput
from sidecar.vault import layout

MIN_LENGTH, MAX_LENGTH = 12, 128
#: zxcvbn's score for an estimated 10^8 guesses or more.
_MIN_SCORE = 3
_ZXCVBN_MAX_LENGTH = 72
_HINT = "five or six unrelated words make a good one"


def check_new_passphrase(passphrase: str) -> None:
    from zxcvbn import zxcvbn

    if not MIN_LENGTH <= len(passphrase) <= MAX_LENGTH:
        raise InvalidInput(f"a new passphrase needs {MIN_LENGTH} to {MAX_LENGTH} characters", _HINT)
    if any(unicodedata.category(char) == "Cc" and char != "\t" for char in passphrase):
        raise InvalidInput(
            "the new passphrase has a line break or control character, so it could not be typed",
            "keep it on one line; arrow keys do not work at the prompt",
        )
    layout.check_stays_normalized("the new passphrase", passphrase)
    ends = {passphrase[:_ZXCVBN_MAX_LENGTH], passphrase[-_ZXCVBN_MAX_LENGTH:]}
    if all(zxcvbn(end, user_inputs=["hushfs"])["score"] < _MIN_SCORE for end in ends):
        raise InvalidInput("the new passphrase is too common or too easy to guess", _HINT)
