import ctypes
import os
import sys

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def posix(what):
    return pytest.mark.skipif(WINDOWS, reason=f"Windows has no {what}")


def needs(present, what):
    """Skip without an outside tool, except in CI, which installs them all."""
    return pytest.mark.skipif(not (present or (os.environ.get("CI") and not WINDOWS)), reason=what)
