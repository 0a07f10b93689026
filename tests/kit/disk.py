"""A real file system of a few megabytes, which can fill up or turn read-only."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile

import pytest

KB = 1024
MB = 1024 * KB


class SmallDisk(contextlib.AbstractContextManager):
    def __init__(self, folder, megabytes):
        self.folder = folder
        self._filler = folder / "filler"
        folder.mkdir(exist_ok=True)
        _run("mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder)

    def __exit__(self, *_):
        _run("umount", "--lazy", self.folder)

    @property
    def free(self):
        return shutil.disk_usage(self.folder).free

    def fill(self, leave=0):
        """Take all the room, as another program would."""
        with contextlib.suppress(OSError), self._filler.open("ab", buffering=0) as file:
            while self.free > leave:
                file.write(bytes(4 * KB))

    def free_up(self):
        self._filler.unlink()

    def make_read_only(self):
        _run("mount", "-o", "remount,ro", self.folder)

    def make_writable(self):
        _run("mount", "-o", "remount,rw", self.folder)


def _run(*arguments):
    subprocess.run(list(map(os.fspath, arguments)), check=True, capture_output=True)


@functools.cache
def may_mount():
    if sys.platform != "linux":
        return False
    with tempfile.TemporaryDirectory() as folder:
        try:
            _run("mount", "-t", "tmpfs", "tmpfs", folder)
        except (OSError, subprocess.CalledProcessError):
            return False
        _run("umount", folder)
    return True


def small_disk(folder, megabytes):
    if not may_mount():
        pytest.skip("This user may not mount a small disk. Try `unshare -rm make test`.")
    return SmallDisk(folder, megabytes)


def copy_folder(source, target, **options):
    """Python's usual way to copy a file calls a function of Windows that Wine lacks."""
    return shutil.copytree(source, target, copy_function=shutil.copyfile, **options)
