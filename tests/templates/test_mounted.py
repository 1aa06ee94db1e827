"""Rendered files on a real mount."""

import errno
import json
import os

import dotenv
import javaproperties
import pytest
import tomli_w
import yaml

from tests.kv.rig import wait_for
from tests.support.commands import hushfs, wait_until
from tests.support.vaults import editing
from tests.templates.values import AWKWARD

URL = 'postgres://app:{{ secret("db/password") | urlquote }}@db\n'


@pytest.fixture
def url_template(scratch):
    (scratch / "url.j2").write_text(URL)
    return {"path": "app/url", "file": "url.j2"}


@pytest.fixture
def rendering(serve, vault, passphrase_file):
    def start(*templates, **rest):
        config = tomli_w.dumps({**rest, "template": list(templates)})
        return serve("--vault", vault, "--passphrase-file", passphrase_file, config=config)

    return start


@pytest.mark.parametrize("mode", ["mount", "files"])
def test_real_parsers_read_every_value_back_exactly(rendering, vault, mode):
    with editing(vault) as opened:
        for key, value in AWKWARD.items():
            opened.put(f"env/{key}", value.encode())
    parsers = {
        "dotenv": dotenv.dotenv_values,
        "json": lambda path: json.loads(path.read_bytes()),
        "yaml": lambda path: yaml.safe_load(path.read_bytes()),
        "properties": lambda path: javaproperties.loads(path.read_bytes()),
    }
    templates = [{"path": f"app/{form}", "format": form, "from": "env/*"} for form in parsers]
    daemon = rendering(*templates, mode=mode)
    daemon.run("wait", *(template["path"] for template in templates))
    for form, parse in parsers.items():
        path = daemon.mount / "app" / form
        size_before_any_open = path.stat().st_size
        assert parse(path) == AWKWARD
        assert size_before_any_open == len(path.read_bytes())


def test_it_changes_with_an_input_a_new_match_and_its_own_text(rendering, url_template, vault, scratch):
    daemon = rendering(url_template, {"path": "app/.env", "format": "dotenv", "from": "db/*"})
    assert daemon.read("app/url") == b"postgres://app:s3cret@db\n"
    with editing(vault) as opened:
        opened.put("db/password", b"p@ss/word")
        opened.put("db/user", b"app")
    wait_for(daemon, "app/url", b"postgres://app:p%40ss%2Fword@db\n", meanwhile=b"postgres://app:s3cret@db\n")
    wait_for(daemon, "app/.env", b"password=p@ss/word\nuser=app\n", meanwhile=b"password=s3cret\n")
    (scratch / "url.j2").write_text('{{ secret("api/token") }}')
    wait_until(lambda: daemon.read("app/url") == b"t0ken")
    assert (daemon.mount / "app/url").stat().st_size == 5
    assert daemon.audit("open", path="app/url", result="allowed")[-1]["inputs"] == ["api/token"]


def test_a_missing_input_is_eio_and_never_the_old_text(rendering, url_template, vault):
    daemon = rendering(url_template)
    first = daemon.read("app/url")
    assert first == b"postgres://app:s3cret@db\n"
    with editing(vault) as opened:
        opened.remove("db/password")
    wait_for(daemon, "app/url", errno.EIO, meanwhile=first)
    wait_until(lambda: "url.j2:1" in daemon.log() and "'db/password'" in daemon.log())
    assert daemon.read("api/token") == b"t0ken"
    with editing(vault) as opened:
        opened.put("db/password", b"back")
    wait_for(daemon, "app/url", b"postgres://app:back@db\n", meanwhile=errno.EIO)


def test_it_has_its_own_rule_and_its_audit_line_names_its_inputs(rendering, url_template):
    rules = [
        {"path": "app/url", "uid": [1000], "access": ["list", "read"]},
        {"path": "db/**", "uid": [1001], "access": ["list", "read"]},
    ]
    daemon = rendering(url_template, rule=rules)
    assert daemon.read("app/url", uid=1000) == b"postgres://app:s3cret@db\n"
    assert daemon.read("db/password", uid=1000) == errno.EACCES
    assert daemon.read("app/url", uid=1001) == errno.EACCES
    assert (daemon.mount / "app/url").stat().st_uid == 1000
    [line] = daemon.audit("open", result="allowed")
    assert (line["path"], line["uid"], line["rule"], line["inputs"]) == ("app/url", 1000, 1, ["db/password"])
    assert daemon.metric("hushfs_opens_total", source="template", result="allowed") == 1

    def explained(path, uid):
        return hushfs("explain", path, "--uid", uid, "--config", daemon.config_path, code=None).stdout

    assert b"app/url" in explained("db/password", 1000)
    assert b"app/url" not in explained("api/token", 1000)
    assert b"db/password" in explained("app/url", 1000)


def test_it_is_gone_on_lock_and_back_on_unlock(rendering, url_template, vault, passphrase_file):
    password = os.urandom(24).hex().encode()
    with editing(vault) as opened:
        opened.put("db/password", password)
    daemon = rendering(url_template)
    with open(daemon.mount / "app/url", "rb", buffering=0) as held:
        assert password in held.read()
        assert daemon.memory_holds(password)
        daemon.client.call("lock")
        assert daemon.read("app/url") == errno.ENOKEY
        with pytest.raises(OSError, match=os.strerror(errno.ENOKEY)):
            os.pread(held.fileno(), 100, 0)
    assert not daemon.memory_holds(password)
    daemon.run("unlock", "--passphrase-file", passphrase_file)
    assert password in daemon.read("app/url")


def test_opening_it_auto_unlocks_after_an_idle_lock(rendering, url_template):
    daemon = rendering(url_template, idle_timeout="2s", auto_unlock=True)
    daemon.wait_for_state("locked")
    assert daemon.read("app/url") == b"postgres://app:s3cret@db\n"


def test_a_value_that_python_dotenv_would_expand_is_reported(rendering, vault):
    with editing(vault) as opened:
        opened.put("env/KEY", b"${sensitive}")
    daemon = rendering({"path": ".env", "format": "dotenv", "from": "env/*"})
    assert dotenv.dotenv_values(daemon.mount / ".env", interpolate=False) == {"KEY": "${sensitive}"}
    wait_until(lambda: "interpolate=False" in daemon.log())
    assert "sensitive" not in daemon.log()
