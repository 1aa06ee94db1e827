"""Checks that need no engine."""

import json
import sys
from pathlib import Path

import pytest

from sidecar import __version__
from tests.containers.stack import FILES
from tests.support.commands import ROOT
from tests.support.docker import run

BIN = Path(sys.executable).parent


def test_the_dockerfile_passes_hadolint():
    run(BIN / "hadolint", "--failure-threshold", "style", ROOT / "Dockerfile")


@pytest.mark.parametrize("name", FILES.values())
def test_the_compose_files_meet_the_compose_specification(name):
    run(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "compose" / name)


def test_the_feature_has_the_packages_version():
    feature = json.loads((ROOT / "devcontainer" / "hushfs" / "devcontainer-feature.json").read_text())
    assert feature["version"] == __version__
