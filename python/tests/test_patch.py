"""Patches: against the Go command and its frozen files, in place, and damaged."""

import io
import struct
import subprocess
import uuid

import ml_dtypes
import numpy as np
import pytest
import zstandard

import samples
import tensorbop
from conftest import ROOT
from samples import assert_same, noise
from steps import assert_model, changed, step
from tensorbop import ChangedError, Code, CorruptError, _patch_codec
from tensorbop._patch_codec import Kind

FROZEN = ROOT / "tensor/patch/testdata"


@pytest.fixture
def both_ways(command, tmp_path):
    """Has each language patch old.tbop to new.tbop with each language's patch, and returns Python's."""

    def both_ways(old, new):
        patch = tensorbop.diff(old, new)
        patch.save(tmp_path / "py.tbpatch")
        subprocess.run([command, "diff", old, new, "-o", tmp_path / "go.tbpatch"], check=True)
        for path in (tmp_path / "py.tbpatch", tmp_path / "go.tbpatch"):
            subprocess.run([command, "patch", old, path, "-o", tmp_path / "by-go.tbop"], check=True)
            tensorbop.Patch(path).write_result(old, tmp_path / "by-py.tbop")
            assert (tmp_path / "by-go.tbop").read_bytes() == new.read_bytes()
            assert (tmp_path / "by-py.tbop").read_bytes() == new.read_bytes()
        return patch

    return both_ways


@pytest.mark.parametrize("name", ["model", "table"])
def test_the_frozen_patches(name, tmp_path):
    tensorbop.Patch(FROZEN / f"{name}.tbpatch").write_result(
        FROZEN / f"{name}-base.tbop", tmp_path / "x.tbop"
    )
    assert (tmp_path / "x.tbop").read_bytes() == (FROZEN / f"{name}-result.tbop").read_bytes()


def test_every_kind_of_change(both_ways, tmp_path):
    long = noise(np.uint16, (1_300_000,))
    old = {
        name: noise(dtype, (3000,)) for name, dtype in samples.PLAIN.items() if name not in ("BOOL", "C128")
    }
    new = {name: changed(array, 0.02, 1) for name, array in old.items()}
    pairs = {
        "zeros": (np.float32([0, 0, -0.0]), np.float32([-0.0, 0, 0])),
        "nans": (
            np.uint32([0x7FC00000] * 20).view("f4"),
            np.uint32([0x7FC00000] * 19 + [0xFF800001]).view("f4"),
        ),
        "reshaped": (long[:12], long[:12].reshape(3, 4)),
        "retyped": (long[:12], long[:12].view(np.int8)),
        "grown": (long[:600_001], changed(long, 0.01, 2)),
        "grown by zeros": (long[:10], np.pad(long[:10], (0, 5))),
        "shrunk": (long, changed(long[:524_289], 0.01, 3)),
        "emptied": (long[:5], long[:0]),
        "dense": (long[:50_000], long[:50_000] ^ 1),
        "replaced": (long[:50_000], np.full(50_000, 7, np.uint16)),
        "far apart": (long, np.concatenate([long[:254], ~long[254:257], long[257:-1], ~long[-1:]])),
        "same": (long[:9], long[:9]),
    }
    old |= {name: pair[0] for name, pair in pairs.items()} | {"removed": long[:3]}
    new |= {name: pair[1] for name, pair in pairs.items()} | {"added": long[:4], "scalar": np.float64(1)}
    base = tensorbop.save(tmp_path / "old.tbop", old, metadata={"a": "1"})
    result = tensorbop.save(tmp_path / "new.tbop", new, metadata={"b": "2"})
    patch = both_ways(tmp_path / "old.tbop", tmp_path / "new.tbop")
    assert (patch.base, patch.result, patch.metadata, patch.removed) == (
        base,
        result,
        {"b": "2"},
        ["removed"],
    )
    assert patch.changed == [name for name in new if name != "same"]


@pytest.mark.parametrize(
    ("key", "rows"),
    [
        (lambda n: -n, 70_000),
        (lambda n: f"é{n}", 70_000),
        (lambda n: uuid.UUID(int=n), 50),
        (lambda n: f"{n:60000}", 50),
    ],
)
def test_a_table_with_keys_and_nulls(key, rows, both_ways, tmp_path):
    for name, numbers in (("old", [*range(rows // 9)]), ("new", [0, 10**6, *range(2, rows)])):
        values = np.array(numbers, np.float32)
        columns, nulls = (
            {"x": values, "y": np.stack([values, -values], 1)},
            {"y": values % 7 == len(numbers) % 7},
        )
        tensorbop.save(tmp_path / f"{name}.tbop", columns, keys=[key(n) for n in numbers], nulls=nulls)
    both_ways(tmp_path / "old.tbop", tmp_path / "new.tbop")
    assert tensorbop.diff(tmp_path / "new.tbop", tmp_path / "old.tbop").size < 2000


def weights(size):
    return np.random.default_rng(0).normal(0, 0.02, size).astype(ml_dtypes.bfloat16)


def test_a_small_step_is_130_times_smaller():
    old = weights(2_000_000)
    assert tensorbop.diff({"w": old}, {"w": changed(old, 0.009, 1)}).size * 130 < old.nbytes


def test_changing_everything_costs_no_more_than_compressing():
    new = weights(1_000_000)
    for old in (new[::-1], noise(new.dtype, new.shape)):
        assert tensorbop.diff({"w": old}, {"w": new}).size <= len(zstandard.compress(new.tobytes()))


def test_in_place_with_ties_and_views():
    def views(w):
        return {"w": w, "tied": w, "t": w.T, "rows": w[5:9]}

    old, new = step(1), step(2)
    patch = tensorbop.diff(old | views(old["w"]), new | views(new["w"]))
    for names in (["w", "tied"], ["w", "t", "rows"], ["t"]):
        w = old["w"].copy()
        assert patch.apply({name: views(w)[name] for name in names}) == names
        assert_same(w, new["w"])
    assert tensorbop.diff(old, new).apply(old) == ["w", "b", "step"]
    assert_model(old, new)


def test_in_place_on_a_module():
    torch = pytest.importorskip("torch")

    def make(seed):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.Embedding(50, 8), torch.nn.Linear(8, 50), torch.nn.Linear(50, 3))
        model[1].weight = model[0].weight
        model[2].weight = torch.nn.Parameter(torch.randn(50, 3).T)
        return model.bfloat16()

    live, other = make(1), make(1)
    with torch.no_grad():
        for parameter in other.parameters():
            parameter[1] += 1
    addresses = [parameter.data_ptr() for parameter in live.parameters()]
    assert not live[2].weight.is_contiguous()
    assert sorted(tensorbop.diff(live.state_dict(), other.state_dict()).apply(live)) == sorted(
        live.state_dict()
    )
    assert all(map(torch.equal, live.parameters(), other.parameters()))
    assert addresses == [parameter.data_ptr() for parameter in live.parameters()]


def test_what_does_not_fit_is_refused_before_anything_changes(tmp_path):
    old, new = step(1), step(2)
    tied = step(1)
    tied["twin"] = tied["b"]
    one_bit = step(1)
    one_bit["fixed"][49] ^= 1
    for target, base, result, error, problem in (
        (step(3), old, new, ChangedError, "'w' is not as it was"),
        (one_bit, old, new, ChangedError, "'fixed' is not as it was"),
        (step(1), old, new | {"step": np.int8(2)}, tensorbop.Error, "'step' is I8"),
        (step(1), old, {"w": new["w"]}, tensorbop.Error, "no tensor called 'b'"),
        (tied, tied, new | {"twin": old["b"]}, tensorbop.Error, "are tied here, and differ"),
        (step(1) | {"step": np.int64(1)}, old, new, ValueError, "cannot be written to"),
    ):
        before = {name: array.copy() for name, array in target.items()}
        with pytest.raises(error, match=problem):
            tensorbop.diff(base, result).apply(target)
        assert_model(target, before)
    with pytest.raises(ChangedError, match="is for the base"):
        tensorbop.diff(old, new).write_result(step(3), tmp_path / "x.tbop")
    assert not list(tmp_path.iterdir())


OLD = {"a": np.arange(300, dtype=np.uint16), "b": np.arange(40, dtype=np.float32)}
NEW = {"a": changed(OLD["a"], 0.05, 1), "b": -OLD["b"]}


def frames_of(data):
    found, frames = [], _patch_codec.frames(memoryview(data), "")
    while not found or found[-1][0] != Kind.END:
        kind, payload = next(frames)
        found.append((kind, bytes(payload)))
    return found


def sealed(frames):
    out = io.BytesIO()
    writer = _patch_codec.FrameWriter(out)
    for frame in frames:
        writer.write(*frame)
    return out.getvalue()


def test_any_damaged_or_missing_byte_is_refused():
    data = bytes(tensorbop.diff(OLD, NEW))
    flipped = [data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :] for at in range(len(data))]
    for damaged in (*flipped, *(data[:at] for at in range(len(data))), data + b"\0"):
        with pytest.raises(tensorbop.Error):
            tensorbop.Patch(damaged)


def mutations(data, count):
    """Yields patches in which one byte or frame is wrong, although every checksum is right."""
    frames, random = frames_of(data), np.random.default_rng(0)
    for _ in range(count):
        copy, at = list(frames), random.integers(len(frames))
        kind, payload = copy[at]
        place, value = (
            random.integers(len(payload)),
            bytes([random.choice([0, 1, 255, random.integers(256)])]),
        )
        options = [[], [copy[at]] * 2, [(random.integers(9), payload)], [(kind, payload[:place])]]
        options += [[(kind, payload[:place] + value + payload[place + 1 :])]] * 8
        copy[at : at + 1] = options[random.integers(len(options))]
        yield sealed(copy)


def test_a_malformed_patch_changes_all_or_nothing():
    refused = 0
    for data in mutations(bytes(tensorbop.diff(OLD, NEW)), 2000):
        target = {name: array.copy() for name, array in OLD.items()}
        try:
            tensorbop.Patch(data).apply(target)
        except tensorbop.Error:
            refused += 1
            assert_model(target, OLD)
        else:
            assert_model(target, NEW)
    assert refused > 1000


def test_a_malformed_patch_of_a_table_writes_all_or_nothing(tmp_path):
    def table(name, keys):
        values = np.arange(len(keys))
        tensorbop.save(tmp_path / name, {"x": values}, keys=keys, nulls={"x": values == len(keys) - 2})
        return tensorbop.open(tmp_path / name)

    old, new = table("old.tbop", ["a", "b", "c"]), table("new.tbop", ["a", "é", "c", "", "e"])
    refused = 0
    for data in mutations(bytes(tensorbop.diff(old, new)), 600):
        try:
            tensorbop.Patch(data).write_result(old, tmp_path / "x.tbop")
        except tensorbop.Error:
            refused += 1
        else:
            assert (tmp_path / "x.tbop").read_bytes() == (tmp_path / "new.tbop").read_bytes()
    assert refused > 300


def test_limits():
    def index(size, stored):
        return sealed([(Kind.INDEX, struct.pack("<II", size, len(stored)) + stored)])

    for data, code, problem in (
        (index((128 << 20) + 1, b""), Code.DATA_LOSS, "at most 128 MiB"),
        (
            index(8, struct.pack("<II", 0, (1 << 20) + 1)),
            Code.RESOURCE_EXHAUSTED,
            "over the limit of 1048576",
        ),
        (index(5000, zstandard.compress(bytes(1 << 24))), Code.DATA_LOSS, "does not hold the 5000 bytes"),
        (sealed([(Kind.NEW, bytes((4 << 20) + 1))]), Code.DATA_LOSS, "4194305 bytes"),
        (b"\x89TBPAT\r\n\2\0\0\0", Code.UNIMPLEMENTED, "format version 2"),
    ):
        with pytest.raises(tensorbop.Error, match=problem) as caught:
            tensorbop.Patch(data)
        assert caught.value.code == code
    frames = frames_of(bytes(tensorbop.diff({}, {"w": np.zeros(3 << 20, np.uint8)})))
    with pytest.raises(CorruptError, match="has no frame"):
        tensorbop.Patch(sealed(frames[:2] + frames[3:]))
