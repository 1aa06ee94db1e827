import io
import json

import dotenv
import javaproperties
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sidecar.config.model import Template
from sidecar.errors import HushfsError, InvalidInput, LimitExceeded, NotFound, VaultLocked
from sidecar.sources.template import render, static_inputs
from tests.templates.values import AWKWARD

PARSERS = {
    "dotenv": lambda data: dotenv.dotenv_values(stream=io.StringIO(data.decode()), interpolate=False),
    "json": json.loads,
    "yaml": yaml.safe_load,
    "properties": javaproperties.loads,
}


def rendered(form, values, pattern="app/**", **options):
    store = {
        f"app/{key}": value.encode() if isinstance(value, str) else value for key, value in values.items()
    }
    return render(Template("out", form, pattern), list(store), store.__getitem__, **options)


@pytest.mark.parametrize("form", PARSERS)
@given(
    st.lists(st.text(st.characters(codec="utf-8", min_codepoint=1)) | st.text("\\'\"$\n\r #{}n"), max_size=4)
)
def test_any_text_is_read_back_exactly(form, texts):
    values = AWKWARD | {f"K{number}": text for number, text in enumerate(texts)}
    assert PARSERS[form](rendered(form, values)) == values


def test_properties_are_ascii_with_javas_escapes():
    values = {"db/pass word": " a=b:c#d!\\\r\n\té🔒\x00", "plain": "text"}
    assert rendered("properties", values).decode("ascii").split("\n") == [
        r"db.pass\ word=\ a\=b\:c\#d\!\\\r\n\t\u00e9\ud83d\udd12\u0000",
        "plain=text",
        "",
    ]


def test_directories_nest_or_join():
    values = {"db/user": "u", "db/on": "p", "key": "k"}
    nested = {"db": {"user": "u", "on": "p"}, "key": "k"}
    assert json.loads(rendered("json", values)) == yaml.safe_load(rendered("yaml", values)) == nested
    assert rendered("dotenv", values) == b"db_on=p\ndb_user=u\nkey=k\n"
    assert rendered("dotenv", {"KEY": "k"}, pattern="app/KEY") == b"KEY=k\n"
    assert rendered("dotenv", {"KEY": "k"}, pattern="*/KEY") == b"app_KEY=k\n"


@pytest.mark.parametrize(("form", "other"), [("dotenv", "a_b"), ("properties", "a.b")])
def test_two_secrets_never_share_a_key(form, other):
    with pytest.raises(InvalidInput, match="would both be"):
        rendered(form, {"a/b": "1", other: "2"})


@pytest.mark.parametrize("form", PARSERS)
def test_bytes_that_are_not_text_are_refused_by_name(form):
    with pytest.raises(HushfsError, match="KEY") as caught:
        rendered(form, {"KEY": b"sensitive\xff"})
    assert "sensitive" not in str(caught.value)


def test_a_value_that_dotenv_readers_expand_draws_a_warning():
    warnings = []
    rendered("dotenv", {"KEY": "${sensitive}", "FINE": "$x"}, warn=warnings.append)
    [warning] = warnings
    assert "KEY" in warning
    assert "sensitive" not in warning


def test_no_match_is_an_error_and_not_an_empty_file():
    with pytest.raises(NotFound, match="no secret matches"):
        rendered("json", {})


def test_an_inputs_error_keeps_its_class():
    def locked(_):
        raise VaultLocked("the source is locked")

    with pytest.raises(VaultLocked, match="cannot render 'out'"):
        render(Template("out", "json", "app/*"), ["app/a"], locked)


def test_the_result_is_capped():
    with pytest.raises(LimitExceeded):
        rendered("json", {"a": "\x01" * (3 << 20)})


def test_the_inputs_are_what_from_matches():
    assert static_inputs(Template("out", "json", "app/*"), ["app/b", "app/a"]) == (["app/a", "app/b"], False)
