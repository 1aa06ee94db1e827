"""A real gnome-keyring on a private bus. Import the `keychain` fixture to use it."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.commands import need_programs, wait_until

# No service directories: the bus must not start the developer's own keyring or a dialog.
_BUS_CONFIG = """<busconfig>
  <type>session</type>
  <listen>{address}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>
</busconfig>"""


class Keychain:
    """One machine's keychain, unlocked. A process uses it when it has `env`."""

    def __init__(self):
        need_programs("dbus-daemon", "gnome-keyring-daemon")
        self.home = Path(tempfile.mkdtemp(prefix="hushfs-keyring-"))  # short, for the socket's sake
        self.address = f"unix:path={self.home}/bus"
        self.env = {"DBUS_SESSION_BUS_ADDRESS": self.address}
        self._processes = []

    def __enter__(self):
        try:
            (self.home / "bus.conf").write_text(_BUS_CONFIG.format(address=self.address))
            self._start("dbus-daemon", "--nofork", f"--config-file={self.home}/bus.conf")
            wait_until((self.home / "bus").exists, 60, "the bus")
            self._start("gnome-keyring-daemon", "--foreground", "--unlock", "--components=secrets")
            wait_until(self._is_ready, 60, "gnome-keyring")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            process.kill()
            process.wait()
        shutil.rmtree(self.home)

    def items(self):
        """{(service, account): secret}"""
        with self._collection() as collection:
            found = [(item.get_attributes(), item.get_secret()) for item in collection.get_all_items()]
        return {(names["service"], names["username"]): secret.decode() for names, secret in found}

    def put(self, service, account, secret):
        with self._collection() as collection:
            names = {"service": service, "username": account}
            for item in collection.search_items(names):
                item.delete()
            collection.create_item(account, names, secret.encode())

    def clear(self):
        with self._collection() as collection:
            for item in collection.get_all_items():
                item.delete()

    def lock(self):
        with self._collection() as collection:
            collection.lock()

    def freeze(self):
        self._processes[-1].send_signal(signal.SIGSTOP)

    def _start(self, *command):
        env = self.env | {"PATH": os.environ["PATH"], "HOME": self.home, "XDG_RUNTIME_DIR": self.home}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._processes.append(process := subprocess.Popen(command, env=env, stdin=subprocess.PIPE, **quiet))
        with contextlib.suppress(BrokenPipeError), process.stdin:
            process.stdin.write(b"login password")

    def _is_ready(self):
        from secretstorage import SecretStorageException

        assert all(process.poll() is None for process in self._processes)
        try:
            with self._collection() as collection:
                return not collection.is_locked()
        except (SecretStorageException, ConnectionError):
            return False

    @contextlib.contextmanager
    def _collection(self):
        from jeepney.io.blocking import open_dbus_connection
        from secretstorage import Collection

        with open_dbus_connection(self.address) as connection:
            yield Collection(connection)


@pytest.fixture
def keychain(private_home, monkeypatch):
    """The keychain of this test and of every process that it starts."""
    with Keychain() as started:
        monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", started.address)
        yield started
