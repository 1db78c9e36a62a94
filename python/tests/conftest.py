"""Builds the tensorbop command from this checkout, and makes and serves files with it."""

import contextlib
import functools
import importlib
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import samples
import tensorbop
from servers import Relay, Server

ROOT = Path(__file__).resolve().parents[2]
SCHEMAS = Path(__file__).parent / "schemas"


def _fail_a_skip_in_ci(report):
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"CI may skip nothing: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


@pytest.fixture(scope="session")
def command(tmp_path_factory):
    path = tmp_path_factory.mktemp("bin") / "tensorbop"
    subprocess.run(["go", "build", "-o", path, "./cmd/tensorbop"], cwd=ROOT, check=True)
    return path


@pytest.fixture(scope="session")
def generate(command, tmp_path_factory):
    """Generates Python from a schema, and imports it."""
    folder = tmp_path_factory.mktemp("generated")

    @functools.cache
    def generate(schema):
        subprocess.run([command, "build", f"--python_out={folder}", schema], check=True)
        importlib.invalidate_caches()
        return importlib.import_module(f"{schema.stem}_bop")

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield generate


@pytest.fixture(scope="session")
def convert(command, tmp_path_factory):
    """Converts a file, or arrays by name, to a .tbop."""

    def convert(source, *flags, keys=None):
        folder = tmp_path_factory.mktemp("tbop")
        if isinstance(source, dict):
            save_file(source, folder / "in.safetensors")
            source = folder / "in.safetensors"
        if keys is not None:
            (folder / "keys.txt").write_text("".join(f"{key}\n" for key in keys), encoding="utf-8")
            flags = (*flags, "--keys", folder / "keys.txt")
        subprocess.run([command, "convert", source, folder / "out.tbop", *flags], check=True)
        return folder / "out.tbop"

    return convert


@pytest.fixture(scope="session")
def files(convert, tmp_path_factory):
    """The samples, and a table named after each kind of key, as .tbop files."""
    paths = [convert(path) for path in samples.write_samples(tmp_path_factory.mktemp("samples"))]
    for kind, keys in samples.KEYS.items():
        paths.append(convert({kind: samples.table(kind)}, "--key-kind", kind, keys=keys))
    return paths


@pytest.fixture(scope="session")
def file_of(files):
    """The open file that holds each tensor."""
    return {name: file for file in map(tensorbop.open, files) for name in file}


@pytest.fixture(scope="session")
def weights():
    """A model with tensors of several shards, of one and of none."""
    random = np.random.default_rng(1)
    shapes = {
        "a.weight": (700, 1000),
        "a.bias": (1000,),
        "b.empty": (0,),
        "b.weight": (301, 1000),
        "step": (),
    }
    return {name: random.standard_normal(shape, np.float32) for name, shape in shapes.items()}


@pytest.fixture(scope="session")
def weights_file(convert, weights):
    return convert(weights)


def _shared_server(command, *paths):
    server = Server(command, *paths)
    yield server.url
    server.kill()


@pytest.fixture(scope="session")
def samples_url(command, files):
    yield from _shared_server(command, *files)


@pytest.fixture(scope="session")
def weights_url(command, weights_file):
    yield from _shared_server(command, weights_file)


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """The files of a self-signed certificate for 127.0.0.1, and of its key."""
    folder = tmp_path_factory.mktemp("tls")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(["openssl", *request.split()], cwd=folder, check=True, capture_output=True)
    return folder / "cert.pem", folder / "key.pem"


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(command, stack):
    def serve(*args, **options):
        server = Server(command, *args, **options)
        stack.callback(server.kill)
        return server

    return serve


@pytest.fixture
def dial(stack):
    return lambda url, **options: stack.enter_context(tensorbop.Client(url, **options))


@pytest.fixture
def relay_to(stack):
    return lambda url: stack.enter_context(contextlib.closing(Relay(url)))


@pytest.fixture
def client(dial, weights_url):
    return dial(weights_url)


@pytest.fixture
def relay(relay_to, weights_url):
    return relay_to(weights_url)


@pytest.fixture(params=["blocking", "asyncio"])
def style(request):
    """Each kind of client of tensorbop.rpc."""
    return request.param
