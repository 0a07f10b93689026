"""What `ua.stack` relies on in asyncua, and our own packing against asyncua's."""

import contextlib
import struct
from datetime import UTC, datetime

import asyncua
import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary, variant_to_binary
from hypothesis import given
from hypothesis import strategies as st

from opcua_bridge.ua.space.node import Attribute
from opcua_bridge.ua.space.types import standard_node
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.stack.decoding import RequestReader
from opcua_bridge.ua.status import Refused
from tests.kit.client import write_value

REQUEST = ua.WriteRequest(Parameters=ua.WriteParameters([write_value("A", 0xBEEF)]))
ENCODED = struct_to_binary(REQUEST)


def test_asyncua_is_the_version_whose_internals_were_read():
    assert asyncua.__version__ == "2.1.0"


async def test_the_standard_nodes_are_those_of_asyncuas_own_server():
    server = asyncua.Server()
    await server.init()
    for node_id, theirs in server.iserver.aspace._nodes.items():
        ours = standard_node(node_id)
        assert ours.name == theirs.attributes[Attribute.BrowseName].value.Value.Value
        forward = {(r.ReferenceTypeId, r.NodeId) for r in theirs.references if r.IsForward}
        standard = [r for r in ours.references() if r.target.NamespaceIndex == 0]
        assert {(r.type, r.target) for r in standard if r.forward} == forward
    busy = standard_node(ua.NodeId("LineType.Busy", 3))
    assert busy.attributes()[Attribute.DataType].value == ua.NodeId(11)


@pytest.mark.parametrize("timestamps", range(4))
@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("Boolean", True),
        ("Byte", 200),
        ("Int16", -2),
        ("UInt32", 2**32 - 1),
        ("Int64", -(2**63)),
        ("Float", 1.5),
        ("Double", 0.1),
        ("String", "온도"),
        ("UInt16", [1, 2]),
    ],
)
def test_our_values_are_what_asyncua_decodes(kind, value, timestamps):
    packed = encoding.variant(kind, value)
    assert packed == variant_to_binary(ua.Variant(value, ua.VariantType[kind]))
    encoded = encoding.data_value(packed, 0x40000000, 1.5, timestamps, 2.5)
    notification = encoding.uint32(9) + encoding.with_bits(encoded, encoding.OVERFLOW)
    source, server = (datetime.fromtimestamp(each, UTC) for each in (1.5, 2.5))
    expected = ua.DataValue(
        ua.Variant(value, ua.VariantType[kind]),
        ua.StatusCode(0x40000480),
        source if timestamps in (0, 2) else None,
        server if timestamps in (1, 2) else None,
    )
    assert struct_from_binary(
        ua.MonitoredItemNotification, Buffer(notification)
    ) == ua.MonitoredItemNotification(9, expected)


async def test_a_request_is_decoded_as_asyncua_does():
    assert await RequestReader(ENCODED).parameters(ua.WriteRequest) == REQUEST.Parameters


@pytest.mark.parametrize(
    "bomb",
    [
        b"\x80" + struct.pack("<i", 60_000),  # nulls, which take no bytes
        b"\xc5" + struct.pack("<iHiii", 1, 1, 2, 999_999, 1),  # dimensions with no elements
        b"\x8c" + struct.pack("<ii", 60_000, -4),  # a text whose length steps backwards
        b"\x18" * 20_000,  # variants in variants
        b"\x98" + struct.pack("<i", 60_000) + bytes(60_000),
    ],
    ids=range(5),
)
async def test_what_would_exhaust_asyncuas_decoder_is_refused(bomb):
    with pytest.raises(Refused):
        await RequestReader(ENCODED.replace(b"\x05\xef\xbe", bomb)).parameters(ua.WriteRequest)


@given(st.integers(0, len(ENCODED)), st.binary(min_size=1, max_size=8))
async def test_damage_is_refused_or_decoded_and_nothing_else(at, damage):
    with contextlib.suppress(Refused):
        found = await RequestReader(ENCODED[:at] + damage + ENCODED[at + len(damage) :]).parameters(
            ua.WriteRequest
        )
        assert isinstance(found, ua.WriteParameters)
