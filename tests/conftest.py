import functools
import gc
from unittest import mock

import pytest
from hypothesis import settings

from opcua_bridge.ua.security import certificate
from tests.kit.needs import WINDOWS
from tests.kit.site import opened_site

collect_ignore = ["interop/test_python_opcua.py"] * WINDOWS  # python-opcua has no wheel
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")

_the_same_key = functools.cache(certificate.new_key)


def pytest_addoption(parser):
    parser.addoption("--transactions", type=int, default=20_000, help="for the line's simulation")
    parser.addoption("--plants", type=int, default=5, help="for the whole bridge's simulation")


def pytest_collection_modifyitems(items):
    """Put the long tests first, so that the run does not end with one worker busy alone."""
    long = [item for item in items if item.get_closest_marker("long")]
    others = [item for item in items if not item.get_closest_marker("long")]
    items[:] = long + others


def pytest_collection_finish():
    """Keep the garbage collector from taking a tenth of the suite's time."""
    gc.freeze()  # The modules and the tests stay to the end, so no collection need visit them.
    gc.set_threshold(50_000)


@pytest.fixture
def shared_server_key():
    """Each bridge in this process makes its own certificate, but with one key, to save time."""
    with mock.patch.object(certificate, "new_key", _the_same_key):
        yield


@pytest.fixture
async def site(tmp_path, shared_server_key):
    async with opened_site(tmp_path) as site:
        yield site


@pytest.fixture
async def scada(site):
    """A client of a bridge with one panel, Press1, whose words are all writable."""
    await site.start()
    return await site.connect()
