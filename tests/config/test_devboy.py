"""devboy's sources.toml."""

import pytest

from sidecar.config.devboy import read_inline_token
from sidecar.config.load import load_config
from sidecar.errors import ConfigError

LOCAL = '[[source]]\nname = "home"\ntype = "local-vault"\n'
REMOTE = '[[source]]\nname = "work"\ntype = "vault"\naddr = "https://vault.example/"\ntoken_file = "t"\n'
KEYCHAIN = '[[source]]\nname = "os"\ntype = "keychain"\n'


def default(name):
    return f'[default]\nsource = "{name}"\n'


def route(prefix, name):
    return f'[[route]]\nprefix = "{prefix}"\nsource = "{name}"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, name="sources.toml"):
        (tmp_path / name).write_text(text)
        return load_config(str(tmp_path / name))

    return write_and_load


def prefixes(loaded):
    return {source.name: source.prefix for source in loaded.config.sources}


def test_the_default_is_the_root_and_each_route_a_prefix(load, tmp_path):
    routes = route("team/", "work") + 'mount = "kv/data/shared/apps"\n' + route("ops/", "work")
    loaded = load(LOCAL + REMOTE + default("home") + routes + route("personal/", "home"), "any-name.toml")
    assert prefixes(loaded) == {"home": "", "work": "team/", "work-2": "ops/"}
    home, team, ops = loaded.config.sources
    assert home.path == str(tmp_path / "local-vault.dvb")
    assert (team.mount, team.root, team.access) == ("kv", "shared/apps", "readwrite")
    assert (ops.mount, ops.root) == ("secret", "ops")
    assert loaded.warnings == []


def test_the_vault_is_found_under_its_other_name(load, tmp_path):
    (tmp_path / "vault.dvb").touch()
    assert load(LOCAL).config.sources[0].path == str(tmp_path / "vault.dvb")


def test_what_is_not_served_is_reported_with_its_line(load):
    overrides = '[secret."a/b"]\nsource = "os"\nreference = "x"\n'
    loaded = load(KEYCHAIN + LOCAL + REMOTE + default("os") + route("keys/", "os") + overrides)
    assert prefixes(loaded) == {"home": ""}
    assert sorted(warning.partition("sources.toml:")[2] for warning in loaded.warnings) == [
        "1 (source 1): the source 'os' is left out: hushfs cannot serve type 'keychain'",
        "14 (route 1): the route 'keys/' is left out, along with its source",
        "17: the override for 'a/b' is not followed: the path goes by its prefix",
        "7 (source 3): the source 'work' is left out: no route leads to it",
    ]


def test_a_fallback_stands_in_only_for_a_type_that_is_not_served(load):
    assert prefixes(load(KEYCHAIN + REMOTE + default("os") + 'fallback = "work"')) == {"work": ""}
    loaded = load(LOCAL + REMOTE + default("work") + 'fallback = "home"')
    assert prefixes(loaded) == {"work": ""}
    assert "fallback is not followed" in loaded.warnings[0]


def test_a_local_vault_that_cannot_be_at_the_root_says_so(load):
    loaded = load(LOCAL + REMOTE + default("work") + route("personal/", "home"))
    assert prefixes(loaded) == {"work": "", "home": "personal/"}
    assert "under its full paths" in loaded.warnings[0]


def test_an_inline_token_draws_a_warning_and_stays_out_of_the_settings(load):
    text = REMOTE.replace('token_file = "t"', 'token = "sensitive"') + default("work")
    loaded = load(text)
    assert "sources.toml:5 (source 1): the token of 'work' lies in plain text" in loaded.warnings[0]
    assert "sensitive" not in repr(loaded)
    assert read_inline_token(*loaded.config.sources[0].inline_token) == "sensitive"
    with pytest.raises(ConfigError, match="strict"):
        load("strict = true\n" + text)


def test_a_vault_source_with_no_token_keeps_its_prefix(load):
    loaded = load(LOCAL + REMOTE.replace('token_file = "t"', "") + route("team/", "work"))
    assert prefixes(loaded) == {"home": "", "work": "team/"}
    assert "cannot log in" in loaded.warnings[0]


def test_our_own_keys_and_rules_can_be_added(load):
    config = load('ttl = "1h"\n' + LOCAL + 'access = "read"\n[[rule]]\npath = "**"\naccess = "read"').config
    assert (config.ttl, config.sources[0].access, len(config.rules)) == (3600, "read", 1)


def test_our_own_config_may_be_named_sources_toml(load):
    assert prefixes(load(REMOTE + 'prefix = "team/"')) == {"work": "team/"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOCAL + default("nobody"), ":5: no source is named 'nobody'"),
        (LOCAL + route("team", "home"), r":5 \(route 1\): 'team' is not a prefix"),
        (LOCAL + route("a/", "home") * 2, ":8 .* two routes have the prefix"),
        (LOCAL * 2, ":5 .* two sources are named"),
        (LOCAL + "[[route]]", ":4 .* prefix is missing"),
        ("default = 1\n" + LOCAL, ":1: default must be a table"),
        (KEYCHAIN + default("os"), "no source here can be served"),
        (KEYCHAIN + REMOTE.replace("https://", "") + default("work"), r":7 \(source 2\): addr"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_is_named_with_its_line(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)
