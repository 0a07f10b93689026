"""The code of the released commits, from git."""

import io
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASES = ["24cb5b0", "8574842"]
# Started in a release's folder, this runs that release and not the installed one.
PROGRAM = (sys.executable, "-m", "opcua_bridge")


def extract(commit, folder):
    """Returns False if this is no clone that has the commit."""
    git = ["git", "-C", Path(__file__).parents[2], "archive", commit]
    archive = shutil.which("git") and subprocess.run(git, capture_output=True, check=False).stdout
    if not archive:
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = lambda member, _: member
        tar.extractall(folder)
    return True
