"""What a fuzz target is, and the rule that holds for all of them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sidecar.errors import HushfsError


class Target(NamedTuple):
    #: Parses one input and asserts what must hold for the result. It refuses by raising a HushfsError.
    check: Callable[[bytes], None]
    #: Inputs that it accepts, for the fuzzer to start from.
    seeds: Callable[[], list[bytes]]
    #: Pieces of syntax. Coverage cannot find those that only a regular expression or C code looks for.
    words: Sequence[str] = ()

    def accepts(self, data: bytes) -> bool:
        """Any exception from here is a finding."""
        try:
            self.check(data)
        except HushfsError as error:
            assert error.code != HushfsError.code and error.message, "a refusal must name its cause"
            return False
        return True


def texts(*seeds: str) -> Callable[[], list[bytes]]:
    return lambda: [seed.encode() for seed in seeds]


def as_typed(data: bytes) -> str:
    """As Python decodes a command's arguments."""
    return data.decode(errors="surrogateescape")


@contextlib.contextmanager
def no_refusal() -> Iterator[None]:
    try:
        yield
    except HushfsError as error:
        raise AssertionError(f"this must not be refused: {error}") from error
