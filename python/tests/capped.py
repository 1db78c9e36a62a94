"""Runs the test of a limit in a child process, under a cap on memory and time."""

import functools
import multiprocessing
import re
import resource
import sys
from collections.abc import Callable
from pathlib import Path

import pytest

from conftest import ROOT

Test = Callable[..., None]
SECONDS = 120


def run(memory: int, body: Callable[[], object], seconds: float = SECONDS) -> int | None:
    """Returns the exit code of a child that runs `body` with so many more bytes of private memory."""

    def child() -> None:
        if sys.platform == "linux":  # elsewhere anonymous mappings do not count
            kib = re.findall(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            resource.setrlimit(resource.RLIMIT_DATA, (int(kib) * 1024 + memory,) * 2)
        body()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode


def limit(row: str, memory: int = 128 << 20) -> Callable[[Test], Test]:
    """Marks the test of a row of docs/limits.md, named by its first cell. Fixtures stay in the parent."""

    def decorate(test: Test) -> Test:
        @pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
        @functools.wraps(test)
        def capped(**fixtures: object) -> None:
            assert f"| {row} |" in (ROOT / "docs/limits.md").read_text(encoding="utf-8")
            assert run(memory, lambda: test(**fixtures)) == 0, "see the child's standard error"

        return capped

    return decorate
