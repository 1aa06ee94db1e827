import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar import paths
from sidecar.formats.names import renames, to_paths

PIECES = [
    "a",
    "b",
    "/",
    ".",
    "..",
    "é",
    "e\u0301",
    "\u0301",
    "\n",
    "\ud800",
    "%2F",
    "~ca978112",
    "界" * 90,
    "d/" * 31,
]
NAMES = st.lists(st.lists(st.sampled_from(PIECES), max_size=7).map("".join), max_size=8)


@pytest.mark.parametrize(
    ("names", "wanted"),
    [
        (["../x", "/abs", ".", "a//b", "dir/"], ["%2E%2E/x", "%2Fabs", "%2E", "a/%2Fb", "dir%2F"]),
        (["..data", "a\nb", ".hidden", "100%"], ["%2E%2Edata", "a%0Ab", ".hidden", "100%"]),
        (["svc", "svc/child"], ["svc~348c6586", "svc/child"]),
        (["cafe\u0301"], ["café"]),
        (["cafe\u0301", "café"], ["café~81ef060b", "café"]),
        (["a", "a", "a"], ["a", "a~ca978112", "a~ca978112-2"]),
        ([""], ["~e3b0c442"]),
        (["d/" * 32 + "x"], ["d/" * 31 + "d%2Fx"]),
    ],
)
def test_the_documented_rule(names, wanted):
    assert to_paths(names) == wanted


@settings(max_examples=400)
@given(NAMES, st.sampled_from(["", "p/", "p/" * 31]))
def test_every_name_gets_a_valid_path_of_its_own_and_each_change_is_reported(names, prefix):
    mapped = to_paths(names, prefix)
    assert len(set(mapped)) == len(names)
    for path in mapped:
        assert paths.path_problem(path) is None
        assert path.startswith(prefix)
        assert not set(paths.parents(path)) & set(mapped)
    changed = sum(path != prefix + name for name, path in zip(names, mapped, strict=True))
    assert len(renames(names, mapped, prefix)) == changed


@given(NAMES.map(lambda names: list(dict.fromkeys(names))))
def test_the_order_of_a_file_does_not_matter(names):
    assert to_paths(names) == to_paths(names[::-1])[::-1]
