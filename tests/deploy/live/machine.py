"""A Debian machine to deploy on: a throwaway layer over the tree of `.ci/check-deployments`."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from tests.support.needs import ROOT
from tests.support.peers import Process

CACHE, WHEELS, SCRATCH = (Path(os.environ[f"RIG_{n}"]) for n in ("CACHE", "WHEELS", "SCRATCH"))
CLONE = "/srv/rangefeed"
OFFLINE_PIP = "[global]\nno-index = true\nfind-links = /wheels\n"
_CLEAN = ["env", "-i", "-C", CLONE, "HOME=/root", "LANG=C.UTF-8", "PATH=/usr/sbin:/usr/bin"]
# Not chroot, out of which `docker exec` would fall.
_PIVOT = 'cd "$0" && pivot_root . mnt && umount --lazy /mnt && exec "$@"'


def output(command, check=True):
    result = subprocess.run(
        list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert not (check and result.returncode), f"{command[-1]}\n{result.stdout}{result.stderr}"
    return (result.stdout + result.stderr).strip()


class Machine:
    """It has a clone of this checkout, the lock file's wheels, and our loopback."""

    def __init__(self, name):
        self.folder = SCRATCH / name
        self.root, upper, work = (self.folder / part for part in ("root", "upper", "work"))
        for folder in (self.root, upper, work):
            folder.mkdir(parents=True)
        layers = f"lowerdir={CACHE / 'machine'},upperdir={upper},workdir={work}"
        output(["mount", "-t", "overlay", "-o", layers, "overlay", self.root])
        self.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
        self.write("/etc/hosts", "127.0.0.1 localhost\n")
        self.write("/etc/pip.conf", OFFLINE_PIP)
        shutil.copytree(WHEELS, self.path("/wheels"))
        listing = ["git", "-C", ROOT, "ls-files", "--cached", "--others", "--exclude-standard"]
        for file in output(listing).splitlines():
            if (ROOT / file).is_file():
                self.path(file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / file, self.path(file))
        self.entry = ["unshare", "--mount", "sh", "-c", _PIVOT, self.root]

    def path(self, inside):
        return self.root / Path(CLONE, inside).relative_to("/")

    def write(self, inside, text):
        """To a new file, as editors do."""
        self.path(inside).unlink(missing_ok=True)
        self.path(inside).write_text(text)

    def mount(self, inside, *how):
        self.path(inside).mkdir(parents=True, exist_ok=True)
        output(["mount", *how, self.path(inside)])

    def mount_kernel_folders(self):
        self.mount("/proc", "-t", "proc", "proc")
        self.mount("/sys", "-t", "sysfs", "sysfs")
        self.mount("/sys/fs/cgroup", "-t", "cgroup2", "cgroup2")
        self.mount("/dev", "--rbind", "/dev")
        self.mount("/run", "-t", "tmpfs", "tmpfs")

    def command(self, script):
        return [*self.entry, *_CLEAN, "bash", "-ec", script]

    def run(self, script, check=True):
        return output(self.command(script), check)

    def start(self, program):
        return Process(self.command(f"exec {program}"), stdin=subprocess.DEVNULL)


def guide(words):
    """The one block of commands in the guide that has these words."""
    text = (ROOT / "docs/guides/deploy.md").read_text()
    (block,) = (b for b in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) if words in b)
    return block
