"""Numbers to and from registers, and which requests carry them."""

import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tag_maps import TCP, at, driver, plan, values

from loopwright.drivers import Quality
from loopwright.drivers.scaling import Scaling


@pytest.mark.parametrize(
    ("kind", "order", "registers", "value"),
    [
        ("int16", "ABCD", "FF9C", -100),
        ("int16", "BADC", "9CFF", -100),
        ("uint16", "CDAB", "FF9C", 65436),
        ("uint16", "DCBA", "9CFF", 65436),
        ("int32", "ABCD", "FFFE 1DC0", -123456),
        ("uint32", "ABCD", "0102 0304", 0x01020304),
        ("uint32", "CDAB", "0304 0102", 0x01020304),
        ("uint32", "BADC", "0201 0403", 0x01020304),
        ("uint32", "DCBA", "0403 0201", 0x01020304),
        ("float32", "ABCD", "47F1 2000", 123456),
        ("float32", "CDAB", "2000 47F1", 123456),
        ("int64", "ABCD", "FFFF FFFF FFFF FFFE", -2),
        ("uint64", "ABCD", "0001 0203 0405 0607", 0x01020304050607),
        ("uint64", "CDAB", "0607 0405 0203 0001", 0x01020304050607),
        ("uint64", "BADC", "0100 0302 0504 0706", 0x01020304050607),
        ("uint64", "DCBA", "0706 0504 0302 0100", 0x01020304050607),
        ("float64", "ABCD", "419D 6F34 5400 0000", 123456789),
        ("float64", "DCBA", "0000 0054 346F 9D41", 123456789),
    ],
)
def test_each_type_and_order_is_written_and_read_as_tabled(device, kind, order, registers, value):
    words = [int(word, 16) for word in registers.split()]
    device.holding = dict.fromkeys(range(len(words)), 0)
    tag = at("holding", 0, kind, order=order, limits=sorted([0, value]))
    with driver(device.link, mv={"u": tag}) as client:
        assert client.write({"u": value})["u"].value == value
        assert list(device.holding.values()) == words
        assert client.read(("u",))["u"].value == value


def test_factor_and_offset_give_round_decimals_both_ways(device):
    device.holding = {0: 0xFF9C, 1: 0, 2: 400}
    pvs = {"y": at("holding", 0, "int16", factor=0.1)}
    mvs = {
        "u": at("holding", 1, "int16", factor=0.1),
        "reversed": at("holding", 2, "uint16", factor=-0.25, offset=100),
    }
    with driver(device.link, pvs, mvs) as client:
        assert values(client.read(("y", "reversed"))) == {"y": -10.0, "reversed": 0}
        client.write({"u": 5.1, "reversed": 75})
        assert (device.holding[1], device.holding[2]) == (51, 100)
        assert client.read(("u",))["u"].value == 5.1


@given(
    kind=st.sampled_from(["int16", "int32", "int64", "float32", "float64"]),
    factor=st.sampled_from([1, 0.1, 0.3, -0.7, 100 / 27648, 3]),
    low=st.floats(-50, 50),
    span=st.floats(7, 50),
    share=st.floats(0, 1) | st.sampled_from([0, 1]),
)
def test_rounding_is_to_nearest_and_never_leaves_the_limits(kind, factor, low, span, share):
    high, value = low + span, low + share * span
    keys = at("holding", 0, kind, factor=factor, limits=[low, high], safe=low)
    tag = plan(TCP, mv={"u": keys}).tags["u"]
    raw, taken = Scaling(tag, tag.address.kind).output(value)
    held = struct.unpack("f", struct.pack("f", raw))[0] if kind == "float32" else raw
    assert low - 1e-8 <= held * factor <= high + 1e-8 and low <= taken <= high
    step = abs(factor) if "int" in kind else 1e-5
    inside = low + step <= value <= high - step
    assert abs(taken - value) <= (step / 2 if inside else step) + 1e-9


def test_an_output_being_ramped_in_neither_jumps_to_its_limit_nor_wraps(device):
    device.holding = {0: 0}
    with driver(device.link, mv={"u": at("holding", 0, "int16", factor=0.1)}) as client:
        assert (client.write({"u": 120})["u"].value, device.holding[0]) == (120, 1200)
        assert (client.write({"u": 1e9})["u"].value, device.holding[0]) == (3276.7, 32767)


def test_a_limit_that_float32_cannot_hold_is_approached_from_inside(device):
    device.holding = {0: 0, 1: 0}
    with driver(device.link, mv={"u": at("holding", 0, "float32", limits=[0, 0.1])}) as client:
        client.write({"u": 0.1})
    assert device.holding == {0: 0x3DCC, 1: 0xCCCC}  # The nearest, 3DCCCCCD, is above 0.1.


def test_nan_infinity_and_markers_are_bad_quality(device):
    device.input = dict(enumerate([0x7FC0, 0, 0x7F80, 0, 0x8000, 0x8000, 0xC61C, 0x3F9A, 0x8001]))
    pvs = {
        "nan": at("input", 0, "float32"),
        "infinite": at("input", 2, "float32"),
        "pattern": at("input", 4, "int16", markers=[0x8000]),
        "signed": at("input", 5, "int16", markers=[32767, -32768]),
        "float": at("input", 6, "float32", markers=[-9999.9]),
        "near": at("input", 8, "int16", markers=[0x8000]),
    }
    with driver(device.link, pvs) as client:
        readings = client.read(tuple(pvs))
    assert readings.pop("near").value == -32767
    assert all(each.quality is Quality.BAD and math.isnan(each.value) for each in readings.values())


def test_a_value_that_is_not_finite_is_not_written(device):
    device.holding = {0: 1, 1: 1}
    mvs = {"u": at("holding", 0, "int16"), "v": at("holding", 1, "int16")}
    with driver(device.link, mv=mvs) as client:
        done = client.write({"u": math.nan, "v": 5})
    assert (done["u"].confirmed, done["v"].confirmed, device.holding) == (False, True, {0: 1, 1: 5})


def test_the_heartbeat_wraps_to_its_type_and_is_written_last(device):
    device.holding = {0: 0, 5: 0}
    link = device.link | {"heartbeat": at("holding", 0, "uint16")}
    with driver(link, mv={"u": at("holding", 5, "int16")}) as client:
        client.write({"plc.heartbeat": 65539, "u": 7})
    assert [asked.summary for asked in device.asked] == [(6, 5, 7), (6, 0, 3)]


def test_reads_merge_neighbours_only_and_cut_no_tag_in_two(device):
    pvs = {f"f{k}": at("input", 2 * k, "float32") for k in range(70)}
    pvs |= {"past_gap": at("input", 141, "int16"), "other": at("input", 142, "int16", device=2)}
    device.input = dict.fromkeys([*range(140), 141, 142], 0)
    with driver(device.link, pvs) as client:
        assert all(each.good for each in client.read(tuple(pvs)).values())
    assert [(asked.device, *asked.summary[1:]) for asked in device.asked] == [
        (1, 0, 124),
        (1, 124, 16),
        (1, 141, 1),
        (2, 142, 1),
    ]


def test_writes_keep_to_the_protocols_limit_and_the_links(device):
    mvs = {f"u{k}": at("holding", k, "int16") for k in range(125)}
    device.holding = dict.fromkeys(range(125), 0)
    for option, counts in (({}, [123, 2]), ({"max_registers": 50}, [50, 50, 25])):
        device.asked.clear()
        with driver(device.link | option, mv=mvs) as client:
            client.write(dict.fromkeys(mvs, 1))
        assert [asked.summary[2] for asked in device.asked] == counts


@pytest.mark.parametrize(("taken", "written"), [(6, {"u": 1, "v": 2}), (16, {"u": 1})])
def test_a_device_that_takes_one_write_function_needs_only_the_option(device, taken, written):
    device.holding = {0: 0, 1: 0}
    device.script = lambda ask: device.answer(ask) if ask.body[0] == taken else ask.refusal(1)
    mvs = {"u": at("holding", 0, "int16"), "v": at("holding", 1, "int16")}
    with driver(device.link, mv=mvs) as client:
        assert f"write_function = {taken}" in client.write(written)["u"].reason
    with driver(device.link | {"write_function": taken}, mv=mvs) as client:
        assert all(done.confirmed for done in client.write(written).values())
    assert list(device.holding.values())[: len(written)] == list(written.values())


def test_a_refused_register_takes_no_neighbour_with_it(device):
    mvs = {f"u{k}": at("holding", k, "int16") for k in range(4)}
    device.holding = {0: 0, 1: 0, 3: 0}
    with driver(device.link, mv=mvs) as client:
        done = client.write(dict.fromkeys(mvs, 9))
        assert [name for name in mvs if not done[name].confirmed] == ["u2"]
        for _ in range(2):
            device.asked.clear()
            assert values(client.read(tuple(mvs))) == {"u0": 9, "u1": 9, "u2": None, "u3": 9}
        assert len(device.asked) == 3


def test_a_refused_40001_explains_zero_based_addresses(device):
    with driver(device.link, {"y": at("holding", 40001, "int16")}) as client:
        reason = client.read(("y",))["y"].reason
    assert "zero-based" in reason and 'table = "holding", address = 0' in reason
