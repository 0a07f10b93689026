import math
from fractions import Fraction

import pytest
from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from opcua_bridge.devices.top import PanelAddresses
from opcua_bridge.model.address import Address, AddressSet
from opcua_bridge.model.codecs import NUMBER_TYPES, Bits, Numbers, Scaling, Texts
from opcua_bridge.model.reading import GOOD, Quality, Rejected, Span
from opcua_bridge.model.tag import Tag

VALUES = {
    "int16": st.integers(-(2**15), 2**15 - 1),
    "uint16": st.integers(0, 2**16 - 1),
    "int32": st.integers(-(2**31), 2**31 - 1),
    "uint32": st.integers(0, 2**32 - 1),
    "int64": st.integers(-(2**63), 2**63 - 1),
    "uint64": st.integers(0, 2**64 - 1),
    "float32": st.floats(width=32, allow_nan=False, allow_infinity=False),
    "float64": st.floats(allow_nan=False, allow_infinity=False),
    "bcd16": st.integers(0, 9999),
    "bcd32": st.integers(0, 99_999_999),
}

PANEL = PanelAddresses(10_000)


def number(name, scale=None, offset="0", **options):
    scaling = scale and Scaling.of(Fraction(scale), Fraction(offset))
    return Numbers(NUMBER_TYPES[name], scaling=scaling, **options)


@pytest.mark.parametrize(
    "typed", ["100", "0100", "D100", "d0100", "SYS0100", " D 100 ", "Ｄ１００"]
)
def test_an_address_is_decimal_however_it_is_typed(typed):
    assert PANEL.parse(typed) == Address(100)


def test_bit_ten_is_not_bit_one():
    assert [PANEL.name(PANEL.parse(t)) for t in ("100.10", "100.1")] == ["D0100.10", "D0100.01"]


@pytest.mark.parametrize(
    "typed", ["", "D", "100.16", "0x10", "1e3", "-1", "100.", "1.2.3", "²x", "9" * 50]
)
def test_what_is_no_address_is_refused(typed):
    with pytest.raises(ValueError, match=r"address|bit"):
        PANEL.parse(typed)


def test_a_range_of_bits_may_cross_words():
    addresses = AddressSet()
    addresses.add(*PANEL.parse_range("1.14-3.01"))
    assert [list(addresses.bits(word)) for word in (0, 1, 3)] == [[], [14, 15], [0, 1]]
    assert [Address(word) in addresses for word in (1, 2, 3)] == [False, True, False]


@pytest.mark.parametrize("name", NUMBER_TYPES)
@given(data=st.data(), high_first=st.booleans())
def test_numbers_round_trip(name, data, high_first):
    values = data.draw(st.lists(VALUES[name], min_size=1, max_size=3))
    codec = number(name, count=len(values), high_first=high_first)
    assert codec.decode(codec.encode(values, 0, 0).words) == (values, GOOD)


@given(
    VALUES["int16"],
    st.sampled_from(["0.1", "0.001", "-2.5", "100/4095"]),
    st.sampled_from(["0", "-273.15"]),
)
def test_scaled_values_round_trip(raw, scale, offset):
    codec = number("int16", scale, offset)
    value, _ = codec.decode((raw & 0xFFFF,))
    assert codec.encode([value], 0, 0).words == (raw & 0xFFFF,)


def test_scaling_adds_no_float_noise():
    assert number("int16", "0.1").decode((2203,))[0] == 220.3
    assert number("float32", "3").decode((0xCCCD, 0x3DCC))[0] == 0.3
    assert math.isnan(number("float32", "3").decode((0, 0x7FC0))[0])


@given(
    st.text(st.characters(codec="cp949", exclude_characters="\0"), max_size=4),
    st.sampled_from(["utf-8", "cp949", "utf-16-le"]),
    st.booleans(),
)
def test_text_round_trips(text, encoding, high_first):
    codec = Texts(12, None, encoding, high_first)
    assert codec.decode(codec.encode([text], 0, 0).words) == (text, GOOD)


def test_text_ends_at_its_first_nul_whatever_follows():
    assert Texts(6).decode((0x4241, 0xFF00, 0xFFFF)) == ("AB", GOOD)


def test_text_of_odd_length_leaves_the_other_byte_alone():
    assert Texts(3).encode(["ABC"], 0, 0).over((0x1111, 0x2222)) == (0x4241, 0x2243)


@given(st.integers(0, 15), st.lists(st.booleans(), min_size=1, max_size=40))
def test_bits_round_trip_and_spare_their_neighbours(bit, values):
    codec = Bits(bit, len(values))
    change = codec.encode(values, 0, 0)
    words = change.over((0xFFFF,) * len(change.words))
    assert codec.decode(words)[0] == values
    assert sum(16 - word.bit_count() for word in words) == values.count(False)


@pytest.mark.parametrize(
    ("codec", "value"),
    [
        (number("uint16"), 65536),
        (number("int16", "0.1"), 3276.8),
        (number("bcd16"), 10_000),
        (number("bcd16", "1"), -1.0),
        (number("float32"), 1e39),
        (number("float64"), math.nan),
        (number("int16", "0.1"), math.inf),
        (Texts(4), "ABCDE"),
        (Texts(4), "온도"),
        (Texts(4), "A\0B"),
        (Texts(4, encoding="cp1252"), "온"),
    ],
)
def test_what_does_not_fit_is_never_clamped_or_cut(codec, value):
    with pytest.raises(Rejected) as rejection:
        codec.encode([value], 0, 0)
    assert rejection.value.quality is Quality.BadOutOfRange


def test_the_end_of_a_range_can_be_written_as_a_float32():
    tag = Tag("T", Span(0, 2, 2), number("float32"), range=(0, 0.1))
    assert tag.encode([0.10000000149011612]).words == (0xCCCD, 0x3DCC)


@pytest.mark.parametrize("quality", Quality)
def test_each_quality_is_the_status_code_of_its_name(quality):
    name = quality.name.removesuffix("Low").removesuffix("High")
    limit = {"Low": 0x500, "High": 0x600, "": 0}[quality.name.removeprefix(name)]
    assert quality == getattr(ua.StatusCodes, name) | limit


@given(st.lists(st.tuples(st.integers(0, 127), st.integers(0, 127)).map(sorted), max_size=6))
def test_an_address_set_holds_just_the_bits_that_were_added(runs):
    addresses, bits = AddressSet(), {bit for low, high in runs for bit in range(low, high + 1)}
    for run in runs:
        addresses.add(*(Address(*divmod(bit, 16)) for bit in run))
    assert {16 * word + bit for word in range(9) for bit in addresses.bits(word)} == bits
    assert list(addresses.words(2, 6)) == sorted({bit // 16 for bit in bits} & {2, 3, 4, 5})
