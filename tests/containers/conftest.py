import tempfile
from pathlib import Path

import pytest

from tests.support import images
from tests.support.docker import private_engine, shared_tmpfs, unmount_below


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all that needs the engine. Whichever test comes first also builds the images."""
    for item in items:
        if "engine" in getattr(item, "fixturenames", ()):
            if not item.get_closest_marker("xdist_group"):
                item.add_marker(pytest.mark.xdist_group("docker"))
            item.add_marker(pytest.mark.timeout(2400))


@pytest.fixture(scope="session")
def engine():
    with private_engine() as started:
        yield started


@pytest.fixture(scope="session")
def base_image(engine):
    return images.base_image(engine)


@pytest.fixture(scope="session")
def image(engine, base_image):
    """Built from the Dockerfile."""
    return images.hushfs_image(engine, base_image)


@pytest.fixture(scope="session")
def app_image(engine, base_image):
    return images.app_image(engine, base_image)


@pytest.fixture(scope="session")
def shared_root():
    with shared_tmpfs() as directory:
        yield directory


@pytest.fixture
def shared_dir(shared_root):
    """An empty directory on a tmpfs whose mounts propagate."""
    directory = Path(tempfile.mkdtemp(dir=shared_root))
    directory.chmod(0o755)
    yield directory
    unmount_below(directory)


@pytest.fixture
def docker(engine, shared_dir):
    """The engine. The containers that the test starts are removed after it."""
    before = set(engine("ps", "--all", "--quiet").stdout.split())
    yield engine
    if started := set(engine("ps", "--all", "--quiet").stdout.split()) - before:
        engine("rm", "--force", "--volumes", *started, code=None)


@pytest.fixture
def vault_flags(vault, passphrase_file):
    """The `docker run` flags that hand over the vault and its passphrase."""
    return [
        f"--volume={vault.parent}:/vault:ro",
        f"--env=HUSHFS_VAULT=/vault/{vault.name}",
        f"--env=HUSHFS_PASSPHRASE_FILE=/vault/{passphrase_file.name}",
    ]
