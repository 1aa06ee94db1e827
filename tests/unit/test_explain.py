import json

import pytest

from tests.support.commands import hushfs
from tests.support.daemon import rule


@pytest.fixture
def explain(scratch, vault):
    config = scratch / "hushfs.toml"
    template = '[[template]]\npath = "app.json"\nformat = "json"\nfrom = "db/*"\n'
    config.write_text(
        rule("db/**", uid=[5, 6])
        + rule("db/*", uid=[6], deny=["read"])
        + rule("app.json", uid=[6])
        + template
    )
    return lambda *arguments: hushfs(
        "explain", *arguments, "--vault", vault, "--config", config
    ).stdout.decode()


def test_it_names_the_deciding_rule_and_its_line(explain):
    assert "read: allowed by rule 1" in explain("db/password", "--uid", 5)
    assert "read: denied, as no rule grants it" in explain("db/password", "--uid", 0)
    facts = json.loads(explain("db/password", "--uid", 6, "--json"))
    assert (facts["read"]["allowed"], facts["read"]["rule"], facts["list"]["allowed"]) == (False, 2, True)
    assert facts["rules"][1]["place"].endswith("hushfs.toml:5 (rule 2)")
    assert facts["source"]["effective"] == ["list", "read", "write", "rotate"]


def test_it_shows_the_way_around_a_denial_through_a_template(explain):
    assert "the template app.json holds it, and is readable by uid 6" in explain("db/password", "--uid", 6)
    assert "template" not in explain("api/token", "--uid", 6)
    assert "rendered from: db/password" in explain("app.json", "--uid", 6)


def test_it_says_when_there_is_no_such_secret(explain):
    assert "no such secret" in explain("db/typo", "--uid", 5)
    assert "list: allowed" in explain("db", "--uid", 5)
