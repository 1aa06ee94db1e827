import json
from urllib.parse import unquote, urlsplit

import pytest
import yaml

from sidecar.config.model import Template
from sidecar.errors import ConfigError, HushfsError, LimitExceeded, NotFound
from sidecar.sources.template import render, static_inputs
from tests.templates.values import AWKWARD

STORE = {f"env/{key}": value.encode() for key, value in AWKWARD.items()} | {
    "password": b"Sensitive/p@ss:w+rd?#",
    "word": b"Sensitive",
    "binary": b"\x00\xff\r\n",
    "encoded": b"AP8=",
    "document": b'{"port": 5432}',
}
MATCHED = [path for path in STORE if path.startswith("env/")]


def fetch(path):
    if path not in STORE:
        raise NotFound(f"there is no secret {path!r}")
    return STORE[path]


@pytest.fixture
def template(tmp_path):
    def write(text):
        (tmp_path / "t.j2").write_bytes(text.encode() if isinstance(text, str) else text)
        return Template("out", from_="env/*", file=str(tmp_path / "t.j2"))

    return write


@pytest.fixture
def run(template):
    return lambda text: render(template(text), MATCHED, fetch)


@pytest.mark.parametrize("path", STORE)
def test_a_value_comes_out_byte_for_byte_and_is_never_evaluated(run, path):
    assert run(f'<{{{{ secret("{path}") }}}}>\n') == b"<" + STORE[path] + b">\n"


def test_base64_and_json_filters(run):
    assert run('{{ secret("binary") | b64encode }}') == b"AP8NCg=="
    assert run('{{ secret("encoded") | b64decode }}') == b"\x00\xff"
    assert run('{{ (secret("document") | fromjson).port }}') == b"5432"
    assert json.loads(run("{{ secrets | tojson }}")) == AWKWARD
    assert run("""{{ '"a": ' + "<b>" | tojson }}""") == b'"a": "<b>"'


def test_tojson_quotes_for_yaml_too(run):
    text = "{% for name, value in secrets.items() %}{{ name }}: {{ value | tojson }}\n{% endfor %}"
    assert yaml.safe_load(run(text)) == AWKWARD


@pytest.mark.parametrize("name", ["urlquote", "urlencode"])
def test_a_password_in_a_url(run, name):
    url = urlsplit(run(f'postgres://app:{{{{ secret("password") | {name} }}}}@db/shop').decode())
    assert (unquote(url.password).encode(), url.hostname) == (STORE["password"], "db")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_template_saved_on_windows(run, encoding):
    assert run('é={{ secret("word") }}\r\n'.encode(encoding)) == "é=Sensitive\n".encode()


@pytest.mark.parametrize(
    "text",
    [
        '{{ secret("gone") }}',
        '{{ secret("gone") | default("x", true) }}',
        '{% if secret("gone") is defined %}{% endif %}',
        '{{ secret("go" ~ "ne") }}',
        '{% macro m() %}{{ secret("gone") }}{% endmacro %}{{ m() }}',
    ],
)
def test_a_missing_secret_always_fails_and_names_the_line(run, text):
    with pytest.raises(NotFound, match=r"t\.j2:3: there is no secret 'gone'"):
        run("\n\n" + text)


@pytest.mark.parametrize(
    "expression",
    [
        'secret(secret("word"))',
        'secret(secret("word") | upper)',
        '{}[secret("word")]',
        '"" | attr(secret("word"))',
        '[1] | map(secret("word")) | list',
        'secret("word") | fromjson',
        'secret("password") | b64decode',
        '"%d" % secret("word")',
        '("{" ~ secret("word") ~ "}").format()',
        '"a".encode(secret("word"))',
        'secret("binary") | tojson',
        "secrets.TYPO",
        "[typo]",
        "typo | tojson",
        "typo | b64encode",
        "secret",
        "secret(1)",
        "1 / 0",
    ],
)
def test_a_failure_names_the_line_and_no_value(run, expression):
    with pytest.raises(HushfsError, match=r"t\.j2:2: ") as caught:
        run(f"\n{{{{ {expression} }}}}")
    assert "sensitive" not in str(caught.value).lower()


def test_an_unknown_variable_is_named(run):
    with pytest.raises(HushfsError, match="'pasword' is undefined"):
        run("{{ pasword }}")


@pytest.mark.parametrize("expression", ["secret.__globals__", "''.__class__", "secrets.clear()"])
def test_the_sandbox_is_on(run, expression):
    with pytest.raises(HushfsError, match="the sandbox forbids"):
        run(f"{{{{ {expression} }}}}")


@pytest.mark.parametrize("text", ["{{ secret( }}", "{{ 1 | nope }}", '{% include "other.j2" %}', "{% if %}"])
def test_a_broken_template_is_found_without_rendering(template, text):
    with pytest.raises(ConfigError, match=r"t\.j2:2: "):
        static_inputs(template("\n" + text), [])


def test_an_unreadable_template(tmp_path):
    (tmp_path / "blank").touch()
    for name, cause in {"missing": "No such file", ".": "not a regular file", "blank": "is empty"}.items():
        with pytest.raises(ConfigError, match=cause):
            render(Template("out", file=str(tmp_path / name)), [], fetch)


@pytest.mark.parametrize(
    "text", ['{{ "x" * 10 ** 12 }}', '{% for _ in range(99) %}{{ "x" * 2 ** 20 }}{% endfor %}']
)
def test_the_result_is_capped(run, text):
    with pytest.raises(LimitExceeded):
        run(text)


def test_secrets_with_nothing_matched_is_an_error(template):
    with pytest.raises(NotFound, match="matches no secret"):
        render(template("{% for name in secrets %}{% endfor %}"), [], fetch)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{{ secret("b") }}{% if false %}{{ secret("a") }}{% endif %}', (["a", "b"], False)),
        ("{{ secrets | tojson }}", (["env/x"], False)),
        ('{{ secret("a") }}{{ secret("db/" ~ 1) }}', (["a"], True)),
        ('{% set get = secret %}{{ get("a") }}', ([], True)),
        ('{{ secret(path="a") }}', ([], True)),
    ],
)
def test_inputs_known_without_rendering(template, text, expected):
    assert static_inputs(template(text), ["env/x"]) == expected
