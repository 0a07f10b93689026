import pytest
from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from opcua_bridge.history import variant


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("Null", None),
        ("Boolean", [True, False]),
        ("Int16", -2),
        ("UInt64", 2**64 - 1),
        ("Float", 1.5),
        ("Double", [0.1, -3.0]),
        ("String", "온도"),
        ("String", ["a", "", "온"]),
    ],
)
def test_a_stored_value_is_asyncuas_variant(kind, value):
    expected = variant_to_binary(ua.Variant(value, ua.VariantType[kind]))
    assert (variant.encode(kind, value), variant.decode(expected)) == (expected, (kind, value))
