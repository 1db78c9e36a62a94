"""A short run of examples/weightsync."""

import subprocess
import sys

import pytest

from conftest import ROOT


def test_the_followers_match_the_trainer(command):
    pytest.importorskip("torch")
    arguments = ["--steps", "2", "--tokens", "8", "--command", command]
    run = subprocess.run(
        [sys.executable, ROOT / "examples/weightsync/train.py", *arguments],
        stdout=subprocess.PIPE,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0
    *_, mean, verdict = run.stdout.splitlines()
    assert verdict == "Both followers matched the trainer bit for bit after each of 2 steps."
    _, share, _, smaller = mean.split()
    assert 0 < float(share.rstrip("%")) < 3
    assert int(smaller.rstrip("x")) > 50
