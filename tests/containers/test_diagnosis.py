"""Each cause of a failed mount, arranged for real. `doctor` and `serve` must name it and no other."""

import re

import pytest

from sidecar.errors import LimitExceeded, MountFailed
from tests.support.commands import hushfs
from tests.support.docker import FUSE
from tests.support.doctor import Report

DEVICE, CAPABILITY, UNCONFINED = FUSE


def doctor(docker, *flags_and_image, arguments=()):
    return Report(docker.run(*flags_and_image, "doctor", "/secrets", "--json", *arguments, code=None))


def flags_in(finding):
    return re.search(r"`(--.*?)`", finding["fix"])[1].split()


@pytest.mark.parametrize(
    ("flags", "check", "cause"),
    [
        ([CAPABILITY], "device", "/dev/fuse does not exist"),
        ([CAPABILITY, "--volume=/dev/fuse:/dev/fuse"], "device", "the device cgroup denies /dev/fuse"),
        ([DEVICE], "capability", "CAP_SYS_ADMIN is missing"),
    ],
)
def test_a_missing_flag_is_named_by_doctor_and_serve(docker, image, vault_flags, flags, check, cause):
    flags = [*flags, UNCONFINED, *vault_flags]
    report = doctor(docker, *flags, image)
    assert (report.failed, report[check]["message"]) == ({check}, cause)
    error = docker.run(*flags, image, code=MountFailed.exit_code).stderr.splitlines()[-1]
    assert error == f"hushfs: error: cannot mount /secrets: {cause} (hint: {report[check]['fix']})"
    docker.wait_until_serving(docker.start(*flags, *flags_in(report[check]), image))


def test_a_user_who_may_not_open_the_device_or_let_others_in(docker, image, scratch):
    (scratch / "fuse.conf").write_text("#user_allow_other\n")
    # The container has a device node of its own, so its mode is ours to choose.
    script = (
        'chmod "$0" /dev/fuse && chown 1000 /secrets'
        ' && exec setpriv --reuid=1000 --regid=1000 --clear-groups hushfs "$@" /secrets --allow-uid 1001'
    )
    flags = [*FUSE, f"--volume={scratch}/fuse.conf:/etc/fuse.conf:ro", "--env=HOME=/tmp", "--entrypoint=sh"]
    flags += [image, "-c", script]
    assert Report(docker.run(*flags, "600", "doctor", "--json", code=None))["device"]["message"].startswith(
        "uid 1000 is denied /dev/fuse"
    )
    report = Report(docker.run(*flags, "666", "doctor", "--json", code=None))
    assert report.failed == {"allow_other"}
    assert "user_allow_other" in report["allow_other"]["fix"]


def test_a_mount_that_will_not_propagate(docker, image, shared_dir, vault_flags):
    flags, volume = [*FUSE, *vault_flags], f"--volume={shared_dir}:/secrets"
    report = doctor(docker, *flags, volume, image, arguments=["--mode=shared"])
    assert report.failed == {"propagation"}
    assert ":/secrets:rshared" in report["propagation"]["fix"]
    assert not doctor(docker, *flags, f"{volume}:rshared", image, arguments=["--mode=shared"]).failed


def test_a_memory_limit_that_is_too_low_for_the_vault(docker, image, scratch, passphrase_file, vault_flags):
    hushfs("init", "--vault", scratch / "real.vault", "--passphrase-file", passphrase_file)
    flags = [*FUSE, *vault_flags, "--env=HUSHFS_VAULT=/vault/real.vault"]
    report = doctor(docker, *flags, "--memory=80m", image)
    assert report.failed == {"memory"}
    assert "memory" in docker.run(*flags, "--memory=80m", image, code=LimitExceeded.exit_code).stderr
    docker.wait_until_serving(docker.start(*flags, *flags_in(report["memory"]), image))
