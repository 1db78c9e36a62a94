"""Publishing and following, in a folder and on SeaweedFS, beside the Go command."""

import contextlib
import itertools
import json
import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from xxhash import xxh3_64_hexdigest

import buckets
import capped
import tensorbop
from conftest import ROOT
from samples import noise
from servers import Fault
from steps import assert_model, step
from tensorbop import ChangedError, Code, CorruptError, Follower, Repository, _in_place, _manifest, _origins

# A patch between two steps is far under this, and a snapshot far over.
SMALL = 100_000


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with buckets.seaweed(tmp_path_factory.mktemp("weed")) as url:
        yield url


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in buckets.variables(endpoint).items():
        monkeypatch.setenv(name, value)
    return f"s3://bucket/{tmp_path.name}/run"


@pytest.fixture(params=["folder", "bucket"])
def location(request, tmp_path):
    return request.getfixturevalue("bucket") if request.param == "bucket" else str(tmp_path / "new/run")


@pytest.fixture
def go(command):
    return lambda *args: subprocess.run([command, *map(str, args)], check=True, stdout=subprocess.PIPE).stdout


@pytest.fixture
def go_publish(go, tmp_path):
    def go_publish(number, location):
        tensorbop.save(tmp_path / f"{number}.tbop", step(number))
        go("publish", tmp_path / f"{number}.tbop", location)

    return go_publish


def publish(repository, *numbers):
    return [repository.publish(step(number), metadata={"step": number}) for number in numbers]


def objects(folder, pattern):
    return sorted(Path(folder, "objects").glob(pattern))


def assert_whole(repository):
    """Returns the steps of the versions, each of which is whole and follows the one before."""
    versions, steps = repository.versions(), []
    assert [v.parent for v in versions[1:]] == [v.number for v in versions[:-1]]
    for version in versions:
        model = repository.read(version.number)
        steps.append(int(model["step"]))
        assert_model(model, step(steps[-1]))
        assert model.listing.version == version.digest
    return steps


def test_publish_list_and_read(location):
    repository = Repository(location, snapshot_every=3)
    assert (repository.versions(), repository.current()) == ([], None)
    with pytest.raises(tensorbop.NotFoundError, match="no version yet"):
        repository.read()
    published = publish(repository, 1, 2, 2, 3, 4, 5)
    reader = Repository(location)
    assert (reader.versions(), reader.current()) == (published, published[-1])
    assert (published[3].number, published[3].metadata, published[3].files) == (
        4,
        {"step": "3"},
        ("model.tbop",),
    )
    assert assert_whole(reader) == [1, 2, 2, 3, 4, 5]


@capped.limit("The bytes that `Repository.read` or a follower's own copy allocates")
def test_the_size_of_a_version(tmp_path):
    (version,) = publish(Repository(tmp_path), 1)
    for read in (Repository(tmp_path).read, lambda max_size: Follower(tmp_path, max_size=max_size).update()):
        assert read(max_size=version.size)
        with pytest.raises(tensorbop.Error, match=r"the tensors take .* raise max_size"):
            read(max_size=version.size - 1)


@capped.limit("A server's patches for one update of a follower")
def test_the_size_of_patches_from_a_server(weights_url):
    with pytest.raises(tensorbop.Error, match="the patches are over the limit"):
        Follower(weights_url, into={"step": np.zeros((), np.float32)}, max_size=1000).update()


@capped.limit("Races that one `publish` loses to other publishers")
def test_a_publisher_that_always_loses(tmp_path):
    loser, winner = Repository(tmp_path), Repository(tmp_path)
    swap = loser._history.folder.swap
    loser._history.folder.swap = lambda *args: winner.publish({"w": np.zeros(1)}) and swap(*args)
    time.sleep = os.fsync = lambda _: None  # in the test's own process
    with pytest.raises(ChangedError, match="came first 100 times"):
        loser.publish({"w": np.ones(1)})
    assert len(winner.versions()) == 100
    assert len(objects(tmp_path, "*")) == 101


def test_the_frozen_repository(go, tmp_path):
    frozen = ROOT / "tensor/repo/testdata/format1"
    repository = Repository(frozen)
    versions = repository.versions()
    assert [version.number for version in versions] == [1, 2, 3, 4, 5, 6]
    listed = go("versions", frozen, "--json").decode()
    for version in versions:
        digests = []
        for path in repository.download(tmp_path / str(version.number), version.number):
            go("verify", path)
            digests.append(tensorbop.open(path).listing.version)
        assert _manifest.version_digest(digests) == version.digest
        assert version.digest in listed


def test_when_snapshots_are_written(tmp_path):
    repository = Repository(tmp_path, snapshot_every=3)
    publish(repository, 1, 2, 3, 4, 5)
    repository.publish(step(6) | {"w": noise(np.uint16, (600, 1000), 1)})
    assert [int(path.name[:10]) for path in objects(tmp_path, "*.tbop")] == [1, 4, 6]
    assert len(objects(tmp_path, "*.patch")) == 5


@pytest.mark.parametrize(("keep_last", "patches"), [(True, 1), (False, 0)])
def test_a_publisher_need_not_read_its_last_step_back(keep_last, patches, tmp_path):
    repository, model = Repository(tmp_path, keep_last=keep_last), step(1)
    repository.publish(model)
    objects(tmp_path, "*.tbop")[0].unlink()
    model["b"][:] = 0
    repository.publish(model)
    assert len(objects(tmp_path, "*.patch")) == patches


def test_go_and_python_publish_in_turn(location, go, go_publish, tmp_path):
    repository, live = Repository(location), step(0)
    follower = Follower(location, into=live)
    for number in range(1, 6):
        go_publish(number, location) if number % 2 == 0 else publish(repository, number)
        assert (follower.update().received < SMALL) == (number > 1)
        assert_model(live, step(number))
        go("convert", location, tmp_path / "by-go.tbop")
        assert_model(tensorbop.open(tmp_path / "by-go.tbop"), step(number))
    assert assert_whole(repository) == [1, 2, 3, 4, 5]


def test_go_and_python_publish_at_once(location, go, go_publish):
    publish(Repository(location), 0)
    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(publish, Repository(location), *range(first, first + 4)) for first in (10, 20)]
        jobs += [pool.submit(go_publish, number, location) for number in range(30, 34)]
        [job.result() for job in jobs]
    assert sorted(assert_whole(Repository(location))) == [0, *range(10, 14), *range(20, 24), *range(30, 34)]


def test_pruning_meanwhile_removes_nothing_that_is_needed(location, go):
    publish(Repository(location), 0)
    live = step(0)
    follower = Follower(location, into=live)
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            pool.submit(publish, Repository(location, snapshot_every=3), *range(n, n + 6)) for n in (10, 20)
        ]
        while not all(job.done() for job in jobs):
            go("prune", location, "--keep", 1)
            follower.update()
            assert_model(live, step(int(live["step"])))
        assert sorted(version.number for job in jobs for version in job.result()) == list(range(2, 14))
    assert assert_whole(Repository(location))[-1] in (15, 25)


def test_a_killed_publisher_leaves_a_whole_version(location):
    program = f"""
import itertools, sys, steps, tensorbop
repository = tensorbop.Repository({location!r}, snapshot_every=2)
models = [steps.step(number) for number in range(3)]
for model in itertools.cycle(models):
    print(repository.publish(model).number, flush=True)
"""
    repository = Repository(location)
    for _ in range(5):
        arguments = [sys.executable, "-c", program]
        with subprocess.Popen(arguments, cwd=Path(__file__).parent, stdout=subprocess.PIPE) as publisher:
            first = publisher.stdout.readline()
            time.sleep(random.uniform(0, 0.1))
            publisher.kill()
            last = int((first + publisher.stdout.read()).split()[-1])
        assert repository.current().number in (last, last + 1)
    publish(repository, 7)
    assert assert_whole(repository)[-1] == 7


@pytest.mark.parametrize("lands", [True, False])
def test_a_swap_without_an_answer_publishes_once(lands, bucket):
    import boto3
    import botocore.exceptions

    client = boto3.client("s3")
    put, failures = client.put_object, [1]

    def unanswered(**arguments):
        if "IfMatch" not in arguments or not failures:
            return put(**arguments)
        failures.pop()
        if lands:
            put(**arguments)
        raise botocore.exceptions.ReadTimeoutError(endpoint_url="the test's")

    client.put_object = unanswered
    publish(Repository(bucket, s3=client), 1, 2, 3)
    assert (failures, assert_whole(Repository(bucket))) == ([], [1, 2, 3])


def test_a_public_bucket_and_a_missing_one(bucket, monkeypatch):
    publish(Repository(bucket), 1)
    with pytest.raises(tensorbop.Error, match="NoSuchBucket"):
        Repository("s3://absent/run").current()
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert_model(Repository(bucket).read(), step(1))
    with pytest.raises(tensorbop.Error) as caught:
        publish(Repository(bucket), 2)
    assert caught.value.code == Code.PERMISSION_DENIED


def write_partitions(folder, build, value):
    """The test reads no key, so a row need not be in the partition of its hash."""
    folder.mkdir()
    for index in range(2):
        metadata = {"tensorbop.partition": f"{index}/2", "tensorbop.build": f"{build:032x}"}
        keys, columns = np.arange(index, 20_000, 2), {"x": noise(np.float32, (10_000, 4), index)}
        columns["x"][5] = value
        path = folder / f"part-{index:05}-of-00002.tbop"
        tensorbop.save(path, columns, keys=keys, nulls={"x": keys == 2}, metadata=metadata)
    (folder / "_SUCCESS").touch()
    return sorted(folder.glob("*.tbop"))


def test_a_partitioned_table(location, go, tmp_path):
    repository = Repository(location)
    first, second, third = (write_partitions(tmp_path / str(n), n, n) for n in (1, 2, 3))
    for wrong in (first[:1], [first[0], second[1]]):
        with pytest.raises(ValueError, match="all the partitions"):
            repository.publish_files(wrong)
    repository.publish_files(tmp_path / "1")
    go("publish", tmp_path / "2", location)
    version = repository.publish_files(third[::-1], metadata={"day": "3"})
    assert (version.number, version.files) == (3, tuple(path.name for path in third))
    for number, paths in enumerate((first, second, third), 1):
        got = repository.download(tmp_path / "out", number)
        assert [path.read_bytes() for path in got] == [path.read_bytes() for path in paths]
    assert version.digest.encode()[:8] in go("versions", location)
    with pytest.raises(tensorbop.Error, match=r"use Repository\.download"):
        repository.read()


def test_files_in_a_bucket_are_published(bucket, tmp_path):
    import boto3

    paths = write_partitions(tmp_path / "table", 1, 1)
    for path in paths:
        boto3.client("s3").upload_file(path, "bucket", f"{tmp_path.name}/staged/{path.name}")
    repository = Repository(bucket)
    staged = repository.publish_files(f"s3://bucket/{tmp_path.name}/staged/")
    assert staged.digest == repository.publish_files(paths).digest


def test_catching_up_and_rolling_back(location, go):
    repository, live = Repository(location, snapshot_every=2), step(1)
    follower = Follower(location, into=live, poll_interval=0.02)
    assert follower.update(timeout=0.05) is None

    def follow(number, by_patches):
        update = follower.update()
        assert (update.version.metadata, update.received < SMALL) == ({"step": str(number)}, by_patches)
        assert follower.update() is None
        assert_model(live, step(number))
        return update.changed

    publish(repository, 1, 2)
    assert follow(2, by_patches=True) == ["w", "b", "step"]  # it started with version 1
    publish(repository, 3, 4, 5, 6)
    follow(6, by_patches=True)
    publish(repository, 6)
    assert follow(6, by_patches=True) == []
    go("rollback", location, 3)
    follow(3, by_patches=False)
    publish(repository, 7)
    follow(7, by_patches=True)
    publish(repository, 8, 9, 10, 11)
    go("prune", location, "--keep", 1)
    follow(11, by_patches=False)
    live["fixed"][0] ^= 1
    publish(repository, 12)
    follow(12, by_patches=False)


def test_a_chain_of_patches_that_cut_and_extend(tmp_path):
    repository, long = Repository(tmp_path), noise(np.uint8, (1_100_000,))
    for size in (1_100_000, 1_048_000, 1_049_000, 1_048_700):
        long[1_048_000:] += 1
        repository.publish({"w": long[:size]})
        assert_model(repository.read(), {"w": long[:size]})
    assert len(objects(tmp_path, "*.tbop")) == 1


def test_a_chain_longer_than_the_recursion_limit():
    models = [{"w": np.array([number])} for number in range(1200)]
    targets = _in_place.Targets(live := {"w": np.array([0])})
    items = targets.items
    for old, new in itertools.pairwise(models):
        items = tensorbop.diff(old, new)._parsed.on_some(items)
    targets.write(targets.plan(items, "the last"))
    assert_model(live, models[-1])


def test_a_snapshot_is_taken_when_it_is_smaller(tmp_path):
    repository, follower = Repository(tmp_path), Follower(tmp_path)
    repository.publish({"w": noise(np.uint8, (100_000,))})
    follower.update()
    for seed in (1, 2, 3):
        repository.publish({"w": noise(np.uint8, (100_000,), seed)})
    assert follower.update().received == objects(tmp_path, "*.tbop")[-1].stat().st_size


@pytest.mark.parametrize("kind", ["patch", "tbop", "manifest"])
def test_damage_changes_nothing_and_the_next_snapshot_mends_it(kind, location):
    repository, live = Repository(location), step(0 if kind == "tbop" else 1)
    publish(repository, 1, 2, 3)
    history = repository._history
    pointer, _ = history.pointer()
    file = history.manifest(pointer, 3).files["model.tbop"]
    name = {"patch": file.patches[1].object, "tbop": file.snapshot.object, "manifest": pointer.manifests[3]}[
        kind
    ]
    data = bytearray(history.folder.open(name))
    data[len(data) * 9 // 10] ^= 1
    with history.folder.create(name) as out:
        out.write(data)
    follower = Follower(location, into=live)
    with pytest.raises(CorruptError, match=name):
        follower.update()
    assert_model(live, step(0 if kind == "tbop" else 1))
    publish(Repository(location), 4)
    follower.update()
    assert_model(live, step(4))


def test_an_interrupted_update_is_mended(tmp_path, monkeypatch):
    repository, live = Repository(tmp_path), step(1)
    follower = Follower(repository, into=live)
    publish(repository, 1)
    follower.update()
    publish(repository, 2)
    write = _in_place.Targets.write

    def interrupted(self, steps):
        write(self, steps[:1])
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(_in_place.Targets, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            follower.update()
    assert follower.version is None
    follower.update()
    assert_model(live, step(2))


def test_pairs_follow_tensors_that_come_go_and_change_shape(tmp_path):
    repository, follower = Repository(tmp_path), Follower(tmp_path)
    later = step(2) | {"b": np.zeros((2, 2)), "added": np.arange(3)}
    del later["fixed"]
    update = None
    for model, names in ((step(1), list(step(1))), (step(2), ["w", "b", "step"]), (later, ["b", "added"])):
        repository.publish(model)
        stale, update = update, follower.update()
        assert_model(dict(update.arrays()), {name: model[name] for name in names})
        assert_model(dict(update.arrays(unchanged=True)), model)
    assert update.received < SMALL
    with pytest.raises(ChangedError, match="no longer holds version 2"):
        next(stale.arrays())


def test_torch_pairs_and_a_tied_model(tmp_path):
    torch = pytest.importorskip("torch")
    trained, live = (torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.Linear(4, 9)) for _ in range(2))
    for model in (trained, live):
        model[1].weight = model[0].weight
        model.bfloat16()
    repository, in_place, pairs = Repository(tmp_path), Follower(tmp_path, into=live), Follower(tmp_path)
    extra = {"scale": torch.ones(2).to(torch.float8_e4m3fn), "none": torch.empty(0, 2), "n": torch.tensor(3)}
    for tensors in (trained.state_dict(), dict(trained.named_parameters()) | extra, trained.state_dict()):
        trained[0].weight.data[3] += 1
        repository.publish(tensors)
        in_place.update()
        assert all(map(torch.equal, live.parameters(), trained.parameters()))
        got = dict(pairs.update().weights(unchanged=True))
        torch.testing.assert_close(got, dict(tensors), rtol=0, atol=0)
    with pytest.raises(tensorbop.Error, match=r"is BF16 of shape \(9, 4\), and its target is F32"):
        Follower(tmp_path, into=live.float()).update()


def test_following_a_server_through_a_restart(tmp_path, serve, go):
    repository, live = Repository(tmp_path / "run"), step(0)
    publish(repository, 1)
    server = serve(tmp_path / "run", "--follow")
    with Follower(server.url, into=live) as follower:
        assert follower.update(60).version == repository.current()
        assert follower.update(0.3) is None
        for number in (2, 3):
            (version,) = publish(repository, number)
            update = follower.update(60)
            assert (update.version, update.received < SMALL) == (version, True)
            assert_model(live, step(number))
        go("rollback", tmp_path / "run")
        assert follower.update(60).version.number == 2
        assert_model(live, step(2))
        server.kill()
        with pytest.raises(tensorbop.UnavailableError):
            follower.update()
        publish(repository, 4)
        serve(tmp_path / "run", "--follow", listen=server.url)
        assert next(iter(follower)).version.number == 4
        assert_model(live, step(4))
        threading.Timer(0.2, follower.close).start()
        assert list(follower) == []


def test_following_a_server_of_a_file(weights_url, weights, relay):

    with Follower(weights_url) as follower:
        assert_model(dict(follower.update().arrays()), weights)
    for action, error in (("cut", tensorbop.UnavailableError), (1, CorruptError)):
        relay.faults = [Fault(1 << 62, 0), Fault(500_000, action)]
        with Follower(relay.url) as follower:
            with pytest.raises(error):
                follower.update()
            assert_model(dict(follower.update().arrays()), weights)


def test_a_watch_that_falls_silent_is_started_again(relay, monkeypatch, caplog):
    monkeypatch.setattr(_origins, "_LEAST_STALL", 0)
    with tensorbop.Client(relay.url) as client:
        (follower := Follower(client)).update()
    with tensorbop.Client(relay.url, stall_timeout=0.2) as client:
        quiet = Follower(client)
        quiet.version, before = follower.version, relay.connections
        with contextlib.suppress(tensorbop.UnavailableError):
            assert quiet.update(timeout=2) is None
    assert "silent for 0.2 s" in caplog.text
    assert relay.connections > before + 1


def rewrite(path, edit):
    """Changes a document's JSON, and gives it the right checksum."""
    line, _, body = path.read_bytes().partition(b"\n")
    value = json.loads(body)
    body = edit(value) or json.dumps(value).encode()
    path.write_bytes(line[:-16] + xxh3_64_hexdigest(body).encode() + b"\n" + body)


@pytest.mark.parametrize(
    ("edit", "problem"),
    [
        (lambda m: m["files"][0].update(name="../x.tbop"), "not a valid name"),
        (lambda m: m["files"][0]["snapshot"].update(object="../../x.tbop"), "not the name of a .tbop object"),
        (lambda m: m["files"][0]["patches"][0].update(size=1), "its manifest says 1"),
        (lambda m: m["files"][0]["patches"][0].update(base="0" * 32), "do not lead to its digest"),
        (lambda m: m["files"][0].update(patches=[{}] * 1025), "limit of 1024"),
        (lambda m: m.update(files=[{}] * 65_537), "limit of 65536"),
        (lambda m: m.update(files=m["files"] * 2), "two of one name"),
        (lambda m: m.update(parent=2), "not lower"),
        (lambda m: b" " * (64 << 20), "limit of 67108864"),
        (lambda m: b"[" * 100_000, "does not parse"),
    ],
)
def test_a_malformed_manifest(edit, problem, tmp_path):
    publish(Repository(tmp_path), 1, 2)
    rewrite(objects(tmp_path, "*.manifest")[-1], edit)
    with pytest.raises(tensorbop.Error, match=problem):
        Repository(tmp_path).read()


def test_no_member_of_a_document_may_have_another_type(tmp_path):
    def variants(value):
        yield from (True, -1, 1.5, "x", [1], {"a": 1})
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            for inner in variants(value[key]):
                copy = value.copy()
                copy[key] = inner
                yield copy

    repository = Repository(tmp_path)
    repository.publish(step(1))
    repository.publish(step(2))
    for path in (objects(tmp_path, "*.manifest")[-1], tmp_path / "tensorbop-repository"):
        for variant in variants(json.loads((sound := path.read_bytes()).partition(b"\n")[2])):
            rewrite(path, lambda _, variant=variant: json.dumps(variant).encode())
            with pytest.raises(CorruptError):
                Repository(tmp_path).current()
        path.write_bytes(sound)


def test_optional_libraries_stay_unloaded(tmp_path):
    program = f"""
import sys, numpy, tensorbop
for n in range(2):
    tensorbop.Repository({str(tmp_path)!r}).publish(dict(w=numpy.arange(99) + n))
list(tensorbop.Follower({str(tmp_path)!r}).update().arrays())
assert not {{"torch", "boto3", "pyarrow"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
