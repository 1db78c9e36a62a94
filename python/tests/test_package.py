"""The package's version, its messages for misuse, and the rule that CI skips nothing."""

import os
import shutil
import subprocess
import sys
import tomllib
import uuid
from pathlib import Path

import numpy as np
import pytest

import tensorbop
from tensorbop import Code

TESTS = Path(__file__).parent


def test_version():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]
    assert tensorbop.__version__ == project["version"]


def test_importing_the_package_leaves_out_the_rpc_runtime():
    program = "import sys, tensorbop; print('tensorbop.rpc' in sys.modules, 'asyncio' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False False\n"


@pytest.mark.parametrize(
    ("query", "hint"),
    [
        ({"rows": ["cat"]}, "not the str 'cat'; to find rows by key, write keys="),
        ({"rows": [uuid.UUID(int=1)]}, "write keys="),
        ({"rows": np.array(["cat"])}, "write keys="),
        ({"rows": [1.0]}, "not the float 1.0"),
        ({"rows": 5}, r"rows=\[5\]"),
        ({"rows": "cat"}, r"keys=\['cat'\]"),
        ({"keys": 5}, r"keys=\[5\]"),
        ({"keys": np.int64(5)}, "takes a list"),
        ({"keys": [b"cat"]}, "not the bytes b'cat'"),
        ({"keys": np.float32([1])}, "not the float 1.0"),
        ({"keys": [["cat"]]}, "not the list"),
    ],
)
def test_the_wrong_kind_of_key(query, hint, file_of, dial, samples_url):
    for source in (file_of["string"], dial(samples_url)):
        with pytest.raises(tensorbop.Error, match=hint) as caught:
            source.gather("string", **query)
        assert isinstance(caught.value, TypeError)
        assert caught.value.code == Code.INVALID_ARGUMENT


@pytest.mark.parametrize(
    "test", ["pytest.importorskip('no_such_module')", "@pytest.mark.skip\ndef test(): pass"]
)
def test_a_skip_fails_in_ci(test, tmp_path):
    for helper in ("conftest.py", "samples.py", "servers.py"):
        shutil.copy(TESTS / helper, tmp_path)
    (tmp_path / "test_skips.py").write_text(f"import pytest\n{test}\n")
    for ci, summary in (("", "1 skipped"), ("true", "CI may skip nothing")):
        command = [sys.executable, "-m", "pytest", "-q"]
        run = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"CI": ci}, capture_output=True, text=True
        )
        assert summary in run.stdout
        assert ("1 error" in run.stdout) == bool(ci)
