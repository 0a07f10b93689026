import os

import pytest


def needs(present, what):
    """Skip without an outside tool, except in CI, which installs them all."""
    return pytest.mark.skipif(not (present or os.environ.get("CI")), reason=what)
