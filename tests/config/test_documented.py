"""The pages on Vault sources and templates say what the loader does."""

import re

import pytest

from sidecar.config.load import keys_of, parse_config
from sidecar.config.model import KvSourceConfig, Template
from sidecar.sources.kv.policy import needed_policy
from sidecar.sources.template import render
from tests.support.commands import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text()


def examples(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.mark.parametrize(("name", "table"), [("openbao.md", KvSourceConfig), ("templates.md", Template)])
def test_every_key_is_described_and_every_example_loads(name, table):
    assert [key for key in keys_of(table) if f"`{key}`" not in page(name)] == []
    assert {len(parse_config(text.encode(), "c.toml").warnings) for text in examples(name, "toml")} == {0}


def test_the_policy_shown_is_the_one_printed():
    source = KvSourceConfig("team", "https://vault.example", paths=("db", "apps/"))
    assert examples("openbao.md", "hcl") == [needed_policy(source)]


def test_the_template_shown_renders(tmp_path):
    (tmp_path / "t.j2").write_text(examples("templates.md", "jinja")[0])
    template = Template("out", from_="env/*", file=str(tmp_path / "t.j2"))
    rendered = render(template, ["env/key"], lambda _: b"a/b")
    assert rendered == b'[database]\nurl = postgres://app:a%2Fb@db/shop\nkey = "a/b"\n'
