import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sidecar.config.model import KvSourceConfig
from sidecar.errors import InvalidInput
from sidecar.paths import path_problem
from sidecar.sources.encodings import decode_base64
from sidecar.sources.kv.mapping import BESIDE_DIRECTORY, Field, FieldMap, escape, unescape

NAMES = st.text(max_size=12) | st.text("%/.2Fe\u0301\n", max_size=8)


@given(NAMES)
@example("%value")
@example("/\u0307")
@example("\n\u0301")
def test_any_name_becomes_one_valid_file_name_and_comes_back(name):
    escaped = escape(name)
    assert path_problem(escaped) is None
    assert "/" not in escaped
    assert not escaped.endswith(BESIDE_DIRECTORY)
    assert unescape(escaped) == name


@pytest.mark.parametrize("name", ["password", "tls.crt", ".env", "API key", "clé", "密码", "a:b@c"])
def test_an_ordinary_name_stays(name):
    assert escape(name) == name


@pytest.mark.parametrize("path", ["lonely", "a/100%", "a/%41", "%2E./b", "a%2Fb/c", "%/c"])
def test_a_path_that_no_field_has_is_refused(path):
    with pytest.raises(InvalidInput):
        FieldMap(KvSourceConfig("team", "https://vault.example")).field_at(path)


def test_base64_is_chosen_by_field_name_or_by_path():
    fields = FieldMap(KvSourceConfig("team", "https://vault.example", base64=("*.p12", "tls/**")))
    assert fields.is_base64(Field("a/b", "store.p12"))
    assert fields.is_base64(Field("tls/web", "key"))
    assert not fields.is_base64(Field("db", "key"))


@pytest.mark.parametrize("text", [b"+/8=", b"-_8", b"+/\r\n8=\n"])
def test_base64_is_read_as_tools_write_it(text):
    assert decode_base64(text) == b"\xfb\xff"


@pytest.mark.parametrize("text", [b"a", b"not base64!", b"YQ==YQ==", "é".encode()])
def test_other_text_is_not_taken_for_base64(text):
    assert decode_base64(text) is None
