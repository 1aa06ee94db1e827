"""Runs a rendered pod under Docker, doing what a kubelet would. It refuses fields that it cannot honour."""

import contextlib
import ctypes
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from tests.support.commands import need_programs, wait_until
from tests.support.docker import FUSE, run

#: Stands in for the pod's address: a listener on 127.0.0.1 alone does not answer there.
POD_IP = "127.0.0.2"

_HONOURED = {"name", "image", "command", "args", "env", "resources", "securityContext", "volumeMounts"}
_PROBES = {"startupProbe", "livenessProbe"}
_OF_NO_EFFECT_HERE = {"imagePullPolicy", "ports", "restartPolicy", "terminationMessagePolicy"}
_PROPAGATION = {None: "rprivate", "HostToContainer": "rslave", "Bidirectional": "rshared"}


class Memory(NamedTuple):
    #: What the kernel cannot reclaim.
    held: int
    #: With the page cache.
    peak: int


def in_bytes(quantity):
    number, unit = re.fullmatch(r"(\d+)([KMG])i", quantity).groups()
    return int(number) << {"K": 10, "M": 20, "G": 30}[unit]


class Pod:
    """`cluster` has the files of each Secret, ConfigMap and claim by name. `images` maps container names."""

    def __init__(self, docker, directory, images, release, cluster):
        need_programs("curl")
        self.docker = docker
        self.directory = directory
        self.images = images
        self.release = release
        self.cluster = cluster
        self.ids = {}
        self._written = {}
        self._fs_group = release.pod["securityContext"].get("fsGroup")
        self._sandbox = docker.start("--entrypoint=sleep", images["app"], "infinity")
        self._network = f"/proc/{docker.inspect(self._sandbox)['State']['Pid']}/ns/net"
        for name, volume in release.volumes.items():
            self._mount(name, volume)
        self.sync()

    def start(self):
        self.start_container(self.release.sidecar)
        self.wait_for_startup()
        self.start_container(self.release.pod["containers"][0])
        return self

    def start_container(self, container):
        """A new container each time, as after a restart."""
        assert set(container) <= _HONOURED | _PROBES | _OF_NO_EFFECT_HERE
        limit = in_bytes(container["resources"]["limits"]["memory"])
        flags = ["--no-healthcheck", f"--memory={limit}", f"--memory-swap={limit}"]
        flags += [f"--env={each['name']}={each['value']}" for each in container.get("env", [])]
        flags += [self._bind(container, mount) for mount in container["volumeMounts"]]
        flags += self._security(container)
        command = container.get("command", [])
        flags += [f"--entrypoint={program}" for program in command[:1]]
        arguments = [self.images[container["name"]], *command[1:], *container.get("args", [])]
        started = self.docker("run", "--detach", f"--network=container:{self._sandbox}", *flags, *arguments)
        self.ids[container["name"]] = started.stdout.strip()

    def wait_for_startup(self):
        self.wait_for_probe("startupProbe")

    def wait_for_probe(self, name):
        def passes():
            assert self.state("hushfs")["Running"], self.logs("hushfs")
            return self.probe(name) or time.sleep(0.1)

        wait_until(passes, 120, f"the {name}")

    def probe(self, name):
        probe = self.release.sidecar[name]
        url = f"http://{POD_IP}:{probe['httpGet']['port']}{probe['httpGet']['path']}"
        curl = ["curl", "--fail", "--noproxy", "*", "--max-time", probe["timeoutSeconds"], url]
        with self.network():
            return run(*curl, code=None).returncode == 0

    @contextlib.contextmanager
    def network(self):
        """Puts this thread, and what it starts, in the pod's network, which has loopback only."""
        setns = ctypes.CDLL(None).setns
        with open("/proc/thread-self/ns/net") as own, open(self._network) as pods:
            assert setns(pods.fileno(), 0) == 0
            try:
                yield
            finally:
                assert setns(own.fileno(), 0) == 0

    def exec(self, name, *command, **options):
        return self.docker("exec", "--interactive", self.ids[name], *command, **options)

    def read(self, path):
        """What the app gets for a secret: its text, or the error."""
        result = self.exec("app", "cat", f"/secrets/{path}", code=None)
        return result.stderr.rpartition(": ")[2].strip() if result.returncode else result.stdout

    def memory(self):
        """The sidecar's, from its cgroup of version 1 or 2."""
        pid = self.state("hushfs")["Pid"]
        groups = dict(line.split(":", 2)[1:] for line in Path(f"/proc/{pid}/cgroup").read_text().split())
        if "memory" in groups:
            peak, anonymous = (
                Path(f"/sys/fs/cgroup/memory{groups['memory']}/memory.max_usage_in_bytes"),
                "rss",
            )
        else:
            peak, anonymous = Path(f"/sys/fs/cgroup{groups['']}/memory.peak"), "anon"
        counts = dict(line.split() for line in peak.with_name("memory.stat").read_text().splitlines())
        return Memory(int(counts[anonymous]) + int(counts["shmem"]), int(peak.read_text()))

    def state(self, name):
        return self.docker.inspect(self.ids[name])["State"]

    def logs(self, name):
        return self.docker.logs(self.ids[name])

    def stop(self):
        """The app, then the sidecar. Returns their exit codes."""
        for name in ("app", "hushfs"):
            self.docker("stop", "--time=30", self.ids[name])
        return [self.state(name)["ExitCode"] for name in ("app", "hushfs")]

    def tear_down(self):
        """Whether every volume could be unmounted, without which a pod stays Terminating."""
        mounted = filter(os.path.ismount, self.directory.iterdir())
        return {run("umount", point, code=None).returncode for point in mounted} <= {0}

    def upgrade(self, release):
        assert release.template == self.release.template, "this change would replace the pod"
        self.release = release
        self.sync()

    def sync(self):
        """Bring each volume up to date with the cluster."""
        for name, volume in self.release.volumes.items():
            if "emptyDir" not in volume:
                files, mode = self._payload(volume)
                if files != self._written.get(name):
                    write = self._write_in_claim if "persistentVolumeClaim" in volume else self._swap
                    write(self.directory / name, files, mode)
                    self._written[name] = files

    def _mount(self, name, volume):
        # A fresh tmpfs, which kubelet leaves as it comes: root's, with mode 1777.
        point = self.directory / name
        point.mkdir()
        size = in_bytes(volume.get("emptyDir", {}).get("sizeLimit", "64Mi"))
        run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", point)
        self._share(point, 0o2770)

    def _share(self, path, mode):
        if self._fs_group is not None:
            os.chown(path, -1, self._fs_group)
            path.chmod(path.stat().st_mode | mode)

    def _payload(self, volume):
        objects = self.cluster | {
            each["metadata"]["name"]: {key: text.encode() for key, text in each["data"].items()}
            for each in self.release.objects
            if each["kind"] == "ConfigMap"
        }
        [(kind, spec)] = [item for item in volume.items() if item[0] != "name"]
        mode = spec.get("defaultMode", 0o644)
        if kind != "projected":
            return dict(objects[spec.get("name") or spec.get("secretName") or spec["claimName"]]), mode
        parts = [part for source in spec["sources"] for part in source.values()]
        return {i["path"]: objects[part["name"]][i["key"]] for part in parts for i in part["items"]}, mode

    def _swap(self, root, files, mode):
        """A new hidden directory, one rename of `..data`, the visible names, and away with the old."""
        old = (root / "..data").resolve() if (root / "..data").exists() else None
        new = root / f"..{os.urandom(8).hex()}"
        new.mkdir(0o755)
        for name, data in files.items():
            (new / name).write_bytes(data)
            (new / name).chmod(mode)
            self._share(new / name, 0o440)
        (root / "..data_tmp").symlink_to(new.name)
        (root / "..data_tmp").rename(root / "..data")
        visible = {path.name for path in root.iterdir() if not path.name.startswith("..")}
        for name in files.keys() - visible:
            (root / name).symlink_to(Path("..data", name))
        for name in visible - files.keys():
            (root / name).unlink()
        if old:
            shutil.rmtree(old)

    def _write_in_claim(self, root, files, mode):
        for name, data in files.items():
            (root / "new").write_bytes(data)
            (root / "new").chmod(mode)
            (root / "new").rename(root / name)

    def _bind(self, container, mount):
        assert set(mount) <= {"name", "mountPath", "readOnly", "mountPropagation", "subPath"}
        propagation = _PROPAGATION[mount.get("mountPropagation")]
        assert propagation != "rshared" or container["securityContext"]["privileged"]
        source = self.directory / mount["name"] / mount.get("subPath", "")
        assert source.is_dir(), "kubelet would create it, as root's"
        options = f"source={source},target={mount['mountPath']},bind-propagation={propagation}"
        return f"--mount=type=bind,{options}" + (",readonly" if mount.get("readOnly") else "")

    def _security(self, container):
        context = self.release.pod["securityContext"] | container["securityContext"]
        uid, gid = context.pop("runAsUser"), context.pop("runAsGroup")
        assert not (context.pop("runAsNonRoot") and uid == 0)
        assert context.pop("seccompProfile") == {"type": "RuntimeDefault"}
        flags = [f"--user={uid}:{gid}"]
        flags += [f"--cap-drop={name}" for name in context.pop("capabilities", {}).get("drop", [])]
        if (group := context.pop("fsGroup", None)) is not None:
            flags.append(f"--group-add={group}")
        if context.pop("privileged", False):
            # The part of it that mounting takes. Docker refuses the whole where root lacks any capability.
            flags += FUSE
        if context.pop("readOnlyRootFilesystem", False):
            flags.append("--read-only")
        if not context.pop("allowPrivilegeEscalation", True):
            flags.append("--security-opt=no-new-privileges")
        assert not context
        return flags
