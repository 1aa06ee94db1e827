import contextlib
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.config.load import keys_of, load_config, parse_config
from sidecar.config.model import Config, FileSourceConfig, KvSourceConfig, Rule, Template
from sidecar.errors import ConfigError

FULL = """\
idle_timeout = "1h 30m"
ttl = 60
allow_uid = 1000
require = "db/password"

[[source]]
name = "main"
type = "file"
path = "app.vault"
passphrase_file = "~/passphrase"

[[source]]
name = "team"
type = "vault"
prefix = "/team"
addr = "https://vault.example:8200/"
mount = "secret/data"
paths = ["db", "/apps/"]
token_secret = "bao/token"

[[rule]]
path = "db/**"  # café
uid = [999]
access = ["list", "read"]
mode = "0440"

[[template]]
path = "app/.env"
format = "dotenv"
from = "app/env/*"
"""
KV = '[[source]]\nname = "team"\ntype = "vault"\naddr = "https://vault.example"\n'
TOKEN = KV + 'token_file = "t"\n'
APPROLE = KV + 'auth = "approle"\n'
RULE = '[[rule]]\npath = "a"\n'
TEMPLATE = '[[template]]\npath = "a"\n'


def parse(text):
    return parse_config(text.encode() if isinstance(text, str) else text, "/etc/hushfs/c.toml")


def test_what_people_write_becomes_what_the_model_holds():
    loaded = parse(FULL)
    assert loaded.config == Config(
        idle_timeout=5400,
        ttl=60,
        allow_uid=(1000,),
        require=("db/password",),
        sources=(
            FileSourceConfig(
                path="/etc/hushfs/app.vault", passphrase_file=os.path.expanduser("~/passphrase")
            ),
            KvSourceConfig(
                "team", "https://vault.example:8200", "team/", paths=("db", "apps/"), token_secret="bao/token"
            ),
        ),
        rules=(Rule("db/**", uid=(999,), access=("list", "read"), mode=0o440),),
        templates=(Template("app/.env", "dotenv", "app/env/*"),),
    )
    assert loaded.warnings == []
    assert loaded.place("rule", 0, "uid") == "/etc/hushfs/c.toml:23 (rule 1)"


def test_ids_may_be_quoted():
    [rule] = parse(RULE + 'uid = ["999", 5]\ngid = "70"\nowner = "0"').config.rules
    assert (rule.uid, rule.gid, rule.owner) == ((999, 5), (70,), 0)


def test_loading_imports_nothing_heavy():
    check = "import sys, sidecar.config.load as load; load.parse_config(b'', 'c'); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert not {"hvac", "requests", "jinja2", "yaml", "trio", "nacl", "ssl", "difflib"} & set(imported)


def test_an_empty_file_has_the_defaults():
    assert parse("").config == Config()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_file_saved_elsewhere_reads_the_same(encoding, ending):
    assert parse(FULL.replace("\n", ending).encode(encoding)) == parse(FULL)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('\nidle_timout = "1m"', 2, "did you mean 'idle_timeout'"),
        ('ttl = "soon"', 1, "not a duration"),
        ("ttl = -1", 1, "not a duration"),
        ("ttl = nan", 1, "not a duration"),
        ("ttl = true", 1, "not a duration"),
        ('strict = "yes"', 1, "Expected `bool`"),
        ('mode = "fuse"', 1, "'fuse'"),
        ('metrics = "9464"', 1, "HOST:PORT"),
        ('emergency_webhook = "example"', 1, "not a URL"),
        ('require = ["/a"]', 1, "not a valid secret path"),
        ("[source]", 1, "[[source]]"),
        ('[[source]]\ntype = "s3"', 2, "unknown source type"),
        ('[[source]]\nname = "My Vault"', 2, "cannot name a source"),
        ('[[source]]\nname = "template"', 2, "cannot name a source"),
        ('[[source]]\n[[source]]\nprefix = "a"', 2, "two sources are named"),
        ('[[source]]\n[[source]]\nname = "b"', 2, "same prefix"),
        ('[[source]]\npath = ""', 2, "not a file's path"),
        ("[[source]]\nkeychain = true\nyubikey = true", 1, "exclude each other"),
        ('[[source]]\nttl = "1h"', 2, "top of the file"),
        ('[[source]]\naddr = "https://a"', 2, 'type = "vault"'),
        ('[[source]]\ntype = "vault"\nname = "a"', 1, "missing key `addr`"),
        (KV, 1, "needs token_file or token_secret"),
        (KV + 'token_secret = "a"', 5, "lies in no file source"),
        (KV + 'auth = "kubernetes"', 5, "needs role"),
        (KV + 'auth = "ldap"', 5, "'ldap'"),
        (APPROLE, 5, "needs role_id or role_id_file"),
        (APPROLE + 'token_file = "t"', 6, "has no effect"),
        (APPROLE + 'role_id = "r"\nrole_id_file = "r"', 7, "exclude each other"),
        (TOKEN + 'role_id = "r"', 6, 'set auth = "approle"'),
        (TOKEN + 'token_secret = "a"', 6, "exclude each other"),
        (TOKEN + 'inline_token = ["a", "b"]', 6, "unknown key"),
        (TOKEN + "refresh = 0", 6, "shorter than"),
        (TOKEN + "timeout = 0", 6, "100ms to 1h"),
        (TOKEN + 'mount = "/"', 6, "is empty"),
        (TOKEN + 'root = "a/../b"', 6, "not a path in Vault"),
        (TOKEN + 'paths = ["a/*"]', 6, "wildcard"),
        (TOKEN + "paths = []", 6, "serves nothing"),
        (TOKEN + "paths = [1]", 6, "Expected `str`"),
        (TOKEN + 'namespace = "a\\nb"', 6, "not a namespace"),
        (TOKEN + 'base64 = "a**"', 6, "can match nothing"),
        (TOKEN + 'client_key_file = "k"', 6, "needs client_cert_file"),
        (TOKEN.replace("https", "http") + 'ca_file = "c"', 6, "without TLS"),
        (TOKEN.replace("https://", ""), 4, "not a server's address"),
        (TOKEN.replace("example", "example:port"), 4, "not a server's address"),
        ("strict = true\n" + TOKEN.replace("https", "http"), 5, "unencrypted"),
        (RULE, 1, "neither grants nor denies"),
        (RULE + 'access = "write"', 3, "'write'"),
        (RULE + 'uid = []\naccess = "read"', 3, "can match nothing"),
        (RULE + 'uid = ["postgres"]', 3, "'postgres' is not a number"),
        (RULE + "uid = [-1]", 3, ">= 0"),
        (RULE + 'access = "read"\ndeny = "list"', 4, "either access or deny"),
        (RULE + "mode = 440", 3, "octal"),
        (RULE + "mode = 400", 3, "octal"),
        (RULE + 'access = "list"\nmax_opens = 1', 4, "limits a grant of read"),
        (RULE + 'access = "read"\n[[rule]]\npath = "/a"', 5, "(rule 2)"),
        (TEMPLATE, 1, "either format or file"),
        (TEMPLATE + 'format = "json"', 1, "needs from"),
        (TEMPLATE + 'file = "t"\n[[template]]\npath = "a/b"\nfile = "t"', 5, "collides"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_mistake_is_named_with_its_line(text, line, words):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    assert caught.value.message.split()[0].rstrip(":") == f"/etc/hushfs/c.toml:{line}"
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        KV + 'token = "sensitive"',
        KV + "token = sensitive",
        '[[source]]\npassphrase = "sensitive"',
        TOKEN.replace("https://", "https://user:sensitive@"),
    ],
)
def test_a_credential_in_the_file_is_refused_and_not_quoted(text):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    assert "sensitive" not in str(caught.value)


@pytest.mark.parametrize(
    ("host", "warned"),
    [("vault.example", 1), ("10.0.0.1", 1), ("localhost", 0), ("127.0.0.1", 0), ("[::1]", 0)],
)
def test_plain_http_draws_a_warning_except_on_loopback(host, warned):
    assert len(parse(TOKEN.replace("https://vault.example", f"http://{host}:8200")).warnings) == warned


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("ttl = “8h”", "straight quotes"),
        ("ttl =\u00a060", "invisible character there, U.00A0"),
        ("```toml\nttl = 60\n```", "backticks"),
        ("ttl: 60", "not YAML"),
        ("ttl = 1\nttl = 2", "given twice"),
        ('audit_log = "C:\\logs"', "backslash"),
        ("ttl =", "straight quotes"),
        (b"# caf\xe9", "legacy code page"),
        ("a = " + "[" * 5000, "too deep"),
        (b"#" * ((4 << 20) + 1), "larger than 4 MiB"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_file_that_is_not_toml(data, words):
    with pytest.raises(ConfigError, match=words):
        parse(data)


def test_a_missing_file(tmp_path):
    with pytest.raises(ConfigError, match="No such file"):
        load_config(str(tmp_path / "missing.toml"))


VALUES = [
    "0",
    "1.5",
    "inf",
    "true",
    '""',
    '"a"',
    '"/"',
    '"~\\u0000"',
    "[]",
    "[[]]",
    '[1, "a"]',
    "{}",
    "2020-01-01",
]
TABLES = {"": Config, "[[source]]\n": FileSourceConfig, TOKEN: KvSourceConfig, RULE: Rule, TEMPLATE: Template}


@pytest.mark.parametrize("start", TABLES, ids=[kind.__name__ for kind in TABLES.values()])
def test_no_value_of_any_key_crashes_the_loader(start):
    for key in keys_of(TABLES[start]):
        others = "".join(line for line in start.splitlines(True) if not line.startswith(f"{key} ="))
        for value in VALUES:
            with contextlib.suppress(ConfigError):
                assert isinstance(parse(f"{others}{key} = {value}").config, Config)


@given(st.lists(st.sampled_from(FULL.splitlines()), max_size=12))
def test_no_order_of_lines_crashes_the_loader(lines):
    with contextlib.suppress(ConfigError):
        assert isinstance(parse("\n".join(lines)).config, Config)
