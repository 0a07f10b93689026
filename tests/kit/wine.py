"""Windows' Python under Wine, through a tool outside the project."""

import os
import tempfile
from pathlib import Path

TOOL = Path(os.environ.get("WINDOWS_PYTHON_TOOL", "../shared/tools/windows-python"))
PYTHON = (str(TOOL),)
BRIDGE = (*PYTHON, "-m", "opcua_bridge")


def path(file):
    return f"Z:{file}"


def com_port(number):
    """A link of this name to a pseudo-terminal makes the port."""
    return Path(tempfile.gettempdir(), "windows-python/prefix/dosdevices", f"com{number}")
