"""The containers that the chart renders, run under Docker with the image from the Dockerfile."""

import json
import re
import stat

import pytest

from sidecar.errors import LimitExceeded, WrongCredential
from sidecar.vault.crypto import DEFAULT_COST
from tests.charts.kubelet import Pod, in_bytes
from tests.support.commands import ROOT, hushfs, wait_until
from tests.support.docker import mounts_below, run
from tests.support.helm import Helm
from tests.support.openbao import OpenBao
from tests.support.vaults import PASSPHRASE, add_passphrase, editing, make_vault

pytestmark = pytest.mark.xdist_group("docker")

REFUSED = "Permission denied"
RULES = [
    {"path": "db/**", "uid": [1000], "access": ["list", "read"]},
    {"path": "api/**", "uid": [2000], "access": ["read"]},
]
URL = {"path": "db/url", "text": "postgres://app:{{ secret('db/password') }}@db/app"}


@pytest.fixture(scope="module")
def helm(tmp_path_factory):
    return Helm(4, tmp_path_factory.mktemp("helm"))


@pytest.fixture
def cluster(vault):
    return {
        "app-vault": {"app.vault": vault.read_bytes()},
        "app-passphrase": {"passphrase": PASSPHRASE.encode()},
    }


@pytest.fixture
def install(helm, docker, shared_dir, image, base_image, cluster):
    """A pod of the example chart, with its volumes but not yet started."""

    def make(values, **example):
        release = helm.render(example | {"hushfs": values})
        return Pod(docker, shared_dir, {"hushfs": image, "app": base_image}, release, cluster)

    return make


def wait_to_read(pod, path, text):
    wait_until(lambda: pod.read(path) == text, 30, f"{path} to read {text!r}")


def status(pod):
    return json.loads(pod.exec("hushfs", "hushfs", "status", "--json").stdout)


def audit(pod):
    return [json.loads(line) for line in pod.docker("logs", pod.ids["hushfs"]).stdout.splitlines()]


@pytest.mark.parametrize(
    ("mode", "context"),
    [("shared", {}), ("files", {}), ("files", {"fsGroup": 3000})],
    ids=["shared", "files", "files-with-fsGroup"],
)
def test_a_pod_from_start_to_end(install, helm, cluster, vault, mode, context):
    values = {"mode": mode, "rules": RULES, "templates": [URL], "require": ["db/url"]}
    pod = install(values, podSecurityContext=context).start()
    assert pod.read("db/password") == "s3cret"
    assert pod.read("db/url") == "postgres://app:s3cret@db/app"
    assert pod.read("api/token") == REFUSED
    assert pod.probe("livenessProbe")
    if mode == "shared":
        opens = {(e["path"], e["uid"], e["result"]) for e in audit(pod) if e["event"] == "open"}
        assert opens >= {("db/password", 1000, "allowed"), ("api/token", 1000, "denied")}
    # In a directory that is open to all, fs.protected_symlinks would keep the app from following a link.
    assert not int(pod.exec("app", "stat", "--format=%a", "/secrets").stdout, 8) & stat.S_IWOTH

    with editing(vault) as edited:
        edited.put("db/password", b"rotated")
    cluster["app-vault"]["app.vault"] = vault.read_bytes()
    pod.sync()
    wait_to_read(pod, "db/url", "postgres://app:rotated@db/app")

    values["rules"] = [rule | {"uid": [1000]} for rule in RULES]
    pod.upgrade(helm.render({"podSecurityContext": context, "hushfs": values}))
    wait_to_read(pod, "api/token", "t0ken")

    pod.docker("kill", pod.ids["hushfs"])
    pod.start_container(pod.release.sidecar)
    pod.wait_for_startup()
    assert pod.read("db/password") == "rotated"

    assert pod.logs("app") == "6 /secrets/db/password\n"
    assert pod.stop() == [0, 0]
    assert pod.tear_down()


@pytest.mark.parametrize("order", [("app-vault", "app-passphrase"), ("app-passphrase", "app-vault")])
def test_a_new_passphrase_arrives_in_two_secrets(install, cluster, vault, order):
    pod = install({}).start()
    with editing(vault) as edited:
        [old] = edited.envelopes
        add_passphrase(edited, "the next passphrase")
        edited.revoke(old.id)
        edited.put("db/password", b"rotated")
    new = {
        "app-vault": {"app.vault": vault.read_bytes()},
        "app-passphrase": {"passphrase": b"the next passphrase"},
    }
    for name in order:
        cluster[name] = new[name]
        pod.sync()
        if name == order[0] == "app-vault":
            wait_to_read(pod, "db/password", "Required key not available")
        assert pod.probe("livenessProbe")
    wait_to_read(pod, "db/password", "rotated")


def test_a_job_reads_from_a_claim_and_finishes(install):
    pod = install({"vault": {"existingSecret": "", "existingClaim": "app-vault"}}, kind="Job").start()
    assert pod.docker("wait", pod.ids["app"]).stdout == "0\n"
    assert pod.logs("app") == "6 /secrets/db/password\n"
    assert pod.stop() == [0, 0]
    assert pod.tear_down()


def test_the_manual_clears_a_pod_that_is_stuck_terminating(install, shared_dir):
    pod = install({})
    pod.start_container(pod.release.sidecar)
    pod.wait_for_startup()
    pod.docker("kill", pod.ids["hushfs"])
    assert not pod.tear_down()
    [command] = re.findall(r"^umount .*", (ROOT / "docs" / "kubernetes.md").read_text(), re.M)
    run(
        "sh",
        "-c",
        command.replace("/var/lib/kubelet/pods/POD_UID/volumes/kubernetes.io~empty-dir", str(shared_dir)),
    )
    assert pod.tear_down() and not mounts_below(shared_dir)


def test_an_idle_lock_fails_no_probe_and_the_resources_suffice(install, cluster, scratch):
    """Run it with -s for the figures."""
    secrets = {f"db/{number}": bytes(64) for number in range(999)} | {"db/password": b"s3cret"}
    cluster["app-vault"]["app.vault"] = make_vault(scratch / "big", secrets, cost=DEFAULT_COST).read_bytes()
    pod = install({"idleTimeout": "2s"}).start()
    unlocked = pod.memory()
    wait_until(lambda: "lock" in (line["event"] for line in audit(pod)), 30)
    assert pod.probe("startupProbe") and pod.probe("livenessProbe")
    locked = pod.memory()
    assert pod.read("db/password") == "s3cret"
    assert [line["event"] for line in audit(pod)][-3:] == ["lock", "unlock", "open"]
    peak = pod.memory().peak
    print(f"MiB: {locked.held >> 20} locked, {unlocked.held >> 20} unlocked, {peak >> 20} at the peak")
    resources = pod.release.sidecar["resources"]
    assert unlocked.held < in_bytes(resources["requests"]["memory"])
    assert DEFAULT_COST.memory_kib << 10 < peak < in_bytes(resources["limits"]["memory"])


@pytest.mark.parametrize(
    ("passphrase", "limit", "error", "cause"),
    [
        ("not the passphrase", "256Mi", WrongCredential, "wrong passphrase"),
        (PASSPHRASE, "72Mi", LimitExceeded, "raise the limit"),
    ],
    ids=["wrong-passphrase", "low-limit"],
)
def test_a_sidecar_that_cannot_unlock_says_why(install, cluster, scratch, passphrase, limit, error, cause):
    cluster["app-vault"]["app.vault"] = make_vault(scratch / "real", {}, cost=DEFAULT_COST).read_bytes()
    cluster["app-passphrase"]["passphrase"] = passphrase.encode()
    pod = install({"resources": {"limits": {"memory": limit}}})
    pod.start_container(pod.release.sidecar)
    assert pod.docker("wait", pod.ids["hushfs"]).stdout == f"{error.exit_code}\n", pod.logs("hushfs")
    assert cause in pod.logs("hushfs").splitlines()[-1]
    assert pod.tear_down()


def test_a_pod_waits_for_a_person_to_unlock_it(install, cluster, vault, passphrase_file):
    del cluster["app-passphrase"]
    pod = install({"manualUnlock": True, "autoUnlock": False, "passphrase": {"existingSecret": ""}})
    pod.start_container(pod.release.sidecar)
    pod.wait_for_probe("livenessProbe")
    assert not pod.probe("startupProbe")
    via = f"docker exec -i {pod.ids['hushfs']}"
    hushfs("unlock", "--via", via, "--vault", vault, "--passphrase-file", passphrase_file, env=pod.docker.env)
    pod.wait_for_startup()
    pod.start_container(pod.release.pod["containers"][0])
    assert pod.read("db/password") == "s3cret"


def test_openbao_and_a_rendered_file_from_values(install, cluster, scratch):
    cluster["bao"] = {"token": b""}
    source = {"name": "team", "type": "vault", "prefix": "team/", "token": {"existingSecret": "bao"}}
    pod = install(
        {
            "sources": [source | {"addr": "http://127.0.0.1:8200"}],
            "templates": [{"path": "db/.env", "format": "dotenv", "from": "team/smtp/*"}],
            "rules": [*RULES, {"path": "team/smtp/USER", "uid": [1000], "access": ["read"]}],
            "require": ["db/.env"],
        }
    )
    bao = OpenBao(scratch)
    bao.port, bao.addr = 8200, "http://127.0.0.1:8200"
    with pod.network(), bao:
        bao.put("smtp", {"USER": "mailer", "PASSWORD": "two words"})
        bao.policy("app", 'path "secret/*" { capabilities = ["read", "list"] }')
        cluster["bao"]["token"] = bao.token("app").encode()
        pod.sync()
        pod.start()
        assert pod.read("db/password") == "s3cret"
        assert pod.read("team/smtp/USER") == "mailer"
        assert pod.read("team/smtp/PASSWORD") == REFUSED
        assert pod.read("db/.env") == "PASSWORD='two words'\nUSER=mailer\n"
        memory = pod.memory()
        print(f"MiB: {memory.held >> 20} unlocked")
        assert [each["state"] for each in status(pod)["sources"]] == ["unlocked"] * 2
