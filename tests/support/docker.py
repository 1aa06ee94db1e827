"""A Docker engine of the tests' own, on its own socket and with no way to an image registry."""

import contextlib
import fcntl
import itertools
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from sidecar import host
from tests.support.commands import need_programs, need_root, wait_until

CACHE = Path.home() / ".cache" / "hushfs-tests"
#: The `docker run` flags that let a container mount.
FUSE = ["--device=/dev/fuse", "--cap-add=SYS_ADMIN", "--security-opt=apparmor=unconfined"]


def run(*command, stdin=b"", code=0, timeout=180, **options):
    """Run a program, and check its exit code unless `code` is None. Its output is text."""
    data = stdin.encode() if isinstance(stdin, str) else stdin
    result = subprocess.run(
        list(map(str, command)), input=data, capture_output=True, timeout=timeout, **options
    )
    result.stdout, result.stderr = (each.decode(errors="replace") for each in (result.stdout, result.stderr))
    assert code is None or result.returncode == code, (
        f"{result.args} gave {result.returncode}\n{result.stdout[-4000:]}\n{result.stderr[-4000:]}"
    )
    return result


def mounts_below(directory):
    return [mount for mount in host.mounts() if Path(mount.point).is_relative_to(directory)]


def unmount_below(directory):
    for mount in reversed(mounts_below(directory)):
        run("umount", "--lazy", "--no-canonicalize", mount.point, code=None)


@contextlib.contextmanager
def shared_tmpfs():
    """A tmpfs whose submounts propagate, as an `rshared` bind needs."""
    need_root()
    directory = Path(tempfile.mkdtemp(prefix="hushfs-shared-"))
    run("mount", "-t", "tmpfs", "-o", "mode=0755", "hushfs-tests", directory)
    try:
        run("mount", "--make-shared", directory)
        yield directory
    finally:
        unmount_below(directory)
        directory.rmdir()


@contextlib.contextmanager
def dead_end_proxy():
    """Variables that name a port which we hold and never listen on, so that no download gets out."""
    with socket.socket() as dead_end:
        dead_end.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{dead_end.getsockname()[1]}"
        settings = {"HTTP_PROXY": proxy, "HTTPS_PROXY": proxy, "NO_PROXY": ""}
        yield settings | {name.lower(): value for name, value in settings.items()}


class Engine:
    """Calling it runs the `docker` command. Its containers use the network `none` or `host`."""

    def __init__(self, directory):
        # The client that came with the engine: a much newer one does not speak its API version.
        beside = Path(shutil.which("dockerd")).resolve().parents[1] / "bin" / "docker"
        self.client = str(beside if beside.exists() else shutil.which("docker"))
        self.host = f"unix://{directory}/docker.sock"
        self._config = directory / "client"
        self._programs = directory / "bin"
        self._programs.mkdir()
        (self._programs / "docker").symlink_to(self.client)

    @property
    def env(self):
        """For any program that should talk to this engine and no other."""
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("DOCKER_", "COMPOSE_"))}
        return inherited | {
            "PATH": f"{self._programs}:{os.environ['PATH']}",
            "DOCKER_HOST": self.host,
            "DOCKER_CONFIG": str(self._config),
            "DOCKER_BUILDKIT": "0",
        }

    def __call__(self, *arguments, **options):
        return run(self.client, *arguments, env=self.env, **options)

    def run(self, *arguments, **options):
        """Run a container to its end, with no network."""
        return self("run", "--rm", "--interactive", "--network=none", *arguments, **options)

    def start(self, *arguments):
        """Start a container with no network, and return its id."""
        return self("run", "--detach", "--network=none", *arguments).stdout.strip()

    def build(self, tag, *arguments, **options):
        self("build", "--force-rm", "--network=host", "--tag", tag, *arguments, timeout=1500, **options)
        return tag

    def inspect(self, name):
        return json.loads(self("inspect", name).stdout)[0]

    def logs(self, container):
        result = self("logs", container)
        return result.stdout + result.stderr

    def wait_until_healthy(self, container):
        def is_healthy():
            state = self.inspect(container)["State"]
            assert state["Running"], self.logs(container)
            return state["Health"]["Status"] == "healthy" or time.sleep(0.3)

        wait_until(is_healthy, 120, "a healthy container")

    def wait_until_serving(self, container):
        """Quicker than the health check, whose first run comes after a whole interval."""

        def is_serving():
            assert self.inspect(container)["State"]["Running"], self.logs(container)
            return self("exec", container, "hushfs", "wait", "--timeout=5s", code=None).returncode == 0

        wait_until(is_serving, 120, "the sidecar")

    def remove_containers(self):
        if containers := self("ps", "--all", "--quiet").stdout.split():
            self("rm", "--force", "--volumes", *containers, code=None)
        if volumes := self("volume", "ls", "--quiet").stdout.split():
            self("volume", "rm", *volumes, code=None)


@contextlib.contextmanager
def private_engine():
    need_root()
    need_programs("containerd", "dockerd", "docker")
    if Path("/sys/class/net/docker0").exists():
        pytest.skip("the tests' engine would delete docker0: stop your own engine and remove that bridge")
    with contextlib.ExitStack() as stack:
        data = stack.enter_context(_free_data_directory())
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hushfs-engine-")))
        stack.callback(unmount_below, directory)
        engine = Engine(directory)
        containerd = directory / "containerd.sock"
        (directory / "containerd.toml").write_text(
            'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n'
        )
        (directory / "daemon.json").write_text("{}")
        stack.enter_context(
            _server(
                data / "containerd.log",
                containerd.exists,
                f"containerd --config {directory}/containerd.toml --address {containerd}".split(),
                ["--root", directory / "root", "--state", directory / "state"],
            )
        )
        no_way_out = stack.enter_context(dead_end_proxy())
        stack.enter_context(
            _server(
                data / "dockerd.log",
                lambda: engine("version", code=None).returncode == 0,
                ["dockerd", "--host", engine.host, "--containerd", containerd, "--data-root", data / "root"],
                ["--config-file", directory / "daemon.json", "--exec-root", directory / "exec"],
                ["--pidfile", directory / "pid", "--bridge=none"],
                ["--iptables=false", "--ip-forward=false", "--ip-masq=false"],
                env={"PATH": os.environ["PATH"], **no_way_out},
            )
        )
        engine.remove_containers()  # of a run that was killed
        stack.callback(engine, "image", "prune", "--force", "--filter", "until=24h", code=None)
        stack.callback(engine.remove_containers)
        yield engine


@contextlib.contextmanager
def _free_data_directory():
    """Images outlive a run, so that the next is quick. Runs at the same time each get their own."""
    for number in itertools.count():
        directory = CACHE / f"docker-{number}"
        directory.mkdir(parents=True, exist_ok=True)
        with open(directory / "lock", "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield directory
            return


@contextlib.contextmanager
def _server(log_path, is_up, *command_parts, env=None):
    with open(log_path, "wb") as log:
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "TERM", *(str(word) for part in command_parts for word in part)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=env,
            start_new_session=True,
        )
    try:
        wait_until(lambda: process.poll() is not None or is_up(), 180, log_path.stem)
        if process.poll() is not None:
            pytest.skip(f"{log_path.stem} cannot run here: {log_path.read_text()[-500:]}")
        yield
    finally:
        process.terminate()
        process.wait(120)
