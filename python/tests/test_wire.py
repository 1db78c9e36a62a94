"""The values of generated records, and what decoding and encoding refuse."""

import copy
import dataclasses
import mmap
import pickle
import struct
import sys
import uuid
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from ml_dtypes import bfloat16

import capped
import tensorbop
from conftest import SCHEMAS
from tensorbop.wire import DecodeError, Decoder, Duration, EncodeError, Timestamp, UnknownBranch

u32 = struct.Struct("<I").pack


@pytest.fixture(scope="module")
def m(generate):
    return generate(SCHEMAS / "values.bop")


@pytest.fixture
def arrays(m):
    return m.Arrays(0, np.float32([1.5, -2]), np.array([3], bfloat16), [4, -5], [True, False], b"ab")


def again(value, decoder=None):
    return type(value).decode(value.encode(), decoder)


def within(array, data):
    return np.shares_memory(array, np.frombuffer(data, np.uint8))


def refusal(cls, data, decoder=None):
    with pytest.raises(DecodeError) as caught:
        cls.decode(data, decoder)
    return caught.value


def test_wide_integers_and_keys_are_exact(m):
    value = m.Wide(-(2**63), 2**64 - 1, -(2**127), {2**53: 1, 2**53 + 1: 2**63 - 1})
    assert again(value) == value


def test_a_byte_order_mark_is_kept(m):
    assert m.Text.decode(u32(4) + b"\xef\xbb\xbfa\0").text == "\ufeffa"


def test_text_that_is_not_utf8_is_kept_unless_checked(m):
    data = u32(2) + b"a\xff\0"
    assert m.Text.decode(data).encode() == data
    assert "is not UTF-8" in str(refusal(m.Text, data, Decoder(check_utf8=True)))


def test_an_array_at_an_odd_offset_is_a_view_or_is_copied_once(m, arrays):
    data = arrays.encode()
    value = m.Arrays.decode(data)
    assert value == arrays
    assert value.brains.dtype == bfloat16
    assert all(within(a, data) for a in (value.floats, value.brains, value.ints, value.flags, value.data))
    assert (value.floats.flags.aligned, value.floats.flags.writeable) == (False, False)
    aligned = m.Arrays.decode(data, Decoder(align=True))
    assert aligned == arrays
    assert (aligned.floats.flags.aligned, aligned.floats.flags.owndata) == (True, True)
    assert within(aligned.flags, data)


def test_views_keep_their_buffer(m):
    data = m.Batch("", [m.Embedding(uuid.uuid4(), [1, 2], 0)]).encode()
    mapped = mmap.mmap(-1, len(data))
    mapped.write(data)
    vector = m.Batch.decode(mapped).embeddings[0].vector
    with pytest.raises(BufferError):
        mapped.close()
    vector[0] = 5
    assert m.Batch.decode(mapped).embeddings_matrix().tolist() == [[5, 2]]


def test_any_byte_but_zero_is_true(m, arrays):
    data = arrays.encode()
    assert m.Arrays.decode(data.replace(u32(2) + b"\1\0", u32(2) + b"\7\0")).encode() == data


def test_halves_round_once(m):
    assert again(m.Halves(0.1, 0.1)) == m.Halves(float(np.float16(0.1)), float(bfloat16(0.1)))
    assert again(m.Halves(0, 1 + 2**-8)).brain == 1
    assert again(m.Halves(0, 1 + 2**-8 + 2**-40)).brain == 1 + 2**-7


def test_times():
    moment = datetime(1960, 1, 2, 3, 4, 5, 6, timezone(timedelta(hours=-9)))
    stamp = Timestamp.from_datetime(moment)
    assert stamp == (-315489355, 6000, -9 * 3_600_000)
    assert stamp.to_datetime().isoformat() == moment.isoformat()
    assert Duration.from_timedelta(timedelta(seconds=-1.5)) == (-1, -500_000_000)
    assert Duration(-1, -500_000_999).to_timedelta() == timedelta(seconds=-1.5)


def test_unknown_enum_values_and_branches_are_kept(m):
    assert m.Tagged.decode(b"\xff\3\0") == m.Tagged(m.Color.INFRARED, m.Access.READ | m.Access.WRITE)
    for bits in range(2**16 - 3000, 2**16):
        data = b"\x80" + bits.to_bytes(2, "little")
        assert m.Tagged.decode(data).encode() == data
    assert len(m.Access._value2member_map_) < 1100
    assert pickle.loads(pickle.dumps(m.Color(9))) == 9
    reply = m.Reply.decode(u32(3) + b"\x09ab")
    assert reply.branch == UnknownBranch(9, b"ab")
    assert pickle.loads(pickle.dumps(reply)).encode() == u32(3) + b"\x09ab"


def test_deprecated_and_unknown_fields_are_dropped(m):
    assert m.Node(name="a").encode() == m.Node().encode()
    body = b"\3" + u32(1) + b"l\0\2" + u32(1) + b"n\0\x09newer\0"
    assert m.Node.decode(u32(len(body)) + body) == m.Node(label="l")


@pytest.mark.parametrize("rows", [1, 3, 200])
def test_a_batch(m, rows):
    matrix = np.arange(rows * 4).reshape(rows, 4).astype(bfloat16)
    value = m.Batch("m", [m.Embedding(uuid.UUID(int=i), row, m.Color.RED) for i, row in enumerate(matrix)])
    data = value.encode()
    batch = m.Batch.decode(data)
    assert within(batch.embeddings_matrix(), data)
    assert np.array_equal(batch.embeddings_matrix(), matrix)
    assert batch == value
    assert batch.embeddings[-1].color is m.Color.RED
    assert within(batch.embeddings_matrix(), data)
    assert all(e.vector.flags.aligned for e in m.Batch.decode(data, Decoder(align=True)).embeddings)
    assert pickle.loads(pickle.dumps(batch)) == value
    batch.embeddings[0].vector = np.ones(4, bfloat16)
    assert again(batch).embeddings_matrix()[0].tolist() == [1] * 4
    assert batch.embeddings_matrix()[0].tolist() == [1] * 4

    value.embeddings += [m.Embedding(uuid.uuid4(), [1] * n, m.Color.RED) for n in (3, 5)]
    assert again(value) == value
    with pytest.raises(ValueError, match="vector has 3 to 5 elements"):
        again(value).embeddings_matrix()


def test_copies_own_their_memory(m, arrays):
    data = bytearray(arrays.encode())
    value = m.Arrays.decode(data)
    copies = copy.deepcopy(value), pickle.loads(pickle.dumps(value))
    data[5:9] = bytes(4)
    assert value != arrays
    assert copies == (arrays, arrays)
    assert repr(m.Node(label="a")) == "Node(label='a')"


def test_the_error_says_what_and_where(m):
    error = pickle.loads(pickle.dumps(refusal(m.Fixed, bytes(16) + u32(0) + b"x" + bytes(5))))
    assert (error.kind, error.field, error.offset) == ("invalid", "Fixed.names", 20)
    assert isinstance(error, tensorbop.CorruptError)
    assert "the record ends here" in str(refusal(m.Text, bytes(6)))
    assert "alpha.4" in str(refusal(m.Node, u32(1) + b"\1"))
    assert refusal(m.Names, u32(2**32 - 1)).kind == "truncated"
    assert refusal(m.Times, struct.pack("<qiiqi", 0, 0, 0, 1, -1)).offset == 16


def chain(levels):
    return b"".join(u32(6 * n + 1) + b"\1" for n in range(levels - 1, 0, -1)) + u32(1) + bytes(levels)


@capped.limit("Records within records, whatever `max_depth` is")
def test_nesting_stops_where_go_stops(m):
    limit = sys.getrecursionlimit()
    value = m.Node.decode(chain(1000))
    assert value.encode() == chain(1000)
    assert value == again(value)
    assert "more than 1000 levels of nesting; raise Decoder.max_depth" in str(refusal(m.Node, chain(1001)))
    assert m.Node.decode(chain(5000), Decoder(max_depth=5000)).encode() == chain(5000)
    assert refusal(m.Node, chain(140_000), Decoder(max_depth=10**6)).kind == "limit"
    value.next.next = value
    with pytest.raises(EncodeError, match="contains itself"):
        value.encode()
    assert sys.getrecursionlimit() == limit


@capped.limit("Size, memory, counts and nesting of a generated record")
def test_limits(m):
    assert len(m.Nothings.decode(u32(1 << 20)).all) == 1 << 20
    assert "max_empty_count" in str(refusal(m.Nothings, u32((1 << 20) + 1)))
    names = m.Names(["a"] * 3)
    for name, most in (("max_size", 22), ("max_count", 3), ("max_memory", 48)):
        assert again(names, Decoder(**{name: most})) == names
        error = refusal(m.Names, names.encode(), Decoder(**{name: most - 1}))
        assert (error.kind, f"raise Decoder.{name}" in str(error)) == ("limit", True)
    assert "max_memory" in str(refusal(m.Larges, u32(5000) + m.Large().encode() * 5000))
    assert "max_memory" in str(refusal(m.Sparses, u32(5000) + bytes(5000)))
    with pytest.raises(ValueError, match="max_depth must be positive"):
        Decoder(max_depth=0)


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [
        ("pad", 256, "255"),
        ("pad", 1.5, "integer"),
        ("floats", np.zeros((2, 2), np.float32), "one dimension"),
        ("floats", [1e300], "out of the range of float32"),
        ("floats", ["1"], "an array of float32 is due"),
        ("floats", [1j], "an array of float32 is due"),
        ("floats", None, "an array of float32 is due"),
        ("brains", np.float64([1e300]), "out of the range of bfloat16"),
        ("ints", [1.5], "integer"),
        ("ints", [1 << 15], "out of bounds"),
        ("ints", np.int64([1 << 15]), "out of the range of int16"),
        ("ints", np.float32([1]), "an array of int16 is due"),
        ("flags", [2], "out of the range of bool"),
        ("data", "text", "an array of uint8 is due"),
    ],
)
def test_a_value_that_does_not_fit(arrays, field, value, problem):
    with pytest.raises(EncodeError, match=f"^Arrays.{field}: .*{problem}"):
        dataclasses.replace(arrays, **{field: value}).encode()


def test_other_values_that_do_not_fit(m):
    for value, problem in [
        (m.Fixed([1], ["a", "b"]), "Fixed.pair: 2 elements are due, not 1"),
        (m.Names("ab"), "Names.all: a list is due, not str"),
        (m.Text(b"a"), "Text.text: a str is due, not bytes"),
        (m.Node(next=m.Text("")), "Node.next: a record of type Node is due, not Text"),
        (m.Reply(m.Text("")), "one of the union's branches is due"),
        (m.Reply(UnknownBranch(1, b"")), "belongs to a known one"),
        (m.Times(Timestamp(0, -1), Duration(0)), "nanoseconds must be"),
        (m.Times(datetime.now(), Duration(0)), "a wire.Timestamp is due, not datetime"),
    ]:
        with pytest.raises(EncodeError, match=problem):
            value.encode()


def test_arrays_are_converted(m, arrays):
    other = m.Arrays(
        0, np.array([1.5, 0, -2], ">f4")[::2], [3], np.int64([4, -5]), [1, 0], np.uint8([97, 98])
    )
    assert other.encode() == arrays.encode()
    assert dataclasses.replace(arrays, floats=np.array([1.5, -2], bfloat16)).encode() == arrays.encode()
