"""The package, installed as its users install it, runs its example away from the checkout."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[1]


def run(*command, cwd, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=env | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments, cwd):
    """Runs pip without a network. The dependencies and setuptools are those of this interpreter."""
    offline = (
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--no-cache-dir",
        "--disable-pip-version-check",
    )
    run(sys.executable, "-m", "pip", *arguments, *offline, cwd=cwd)


def wheel(checkout):
    pip("wheel", "./python", "--wheel-dir", checkout.parent, cwd=checkout)
    return next(checkout.parent.glob("tensorbop-*-py3-none-any.whl"))


def git_url(checkout):
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Copy the checkout"]):
        run("git", *arguments, cwd=checkout)
    return f"git+{checkout.as_uri()}#subdirectory=python"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_package_runs_the_example(source, tmp_path):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    shutil.copytree(
        PROJECT,
        checkout / "python",
        ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"),
    )
    shutil.copy(PROJECT.parent / ".gitignore", checkout)
    pip("install", "--no-compile", "--target", site, source(checkout), cwd=tmp_path)
    shutil.move(checkout / "python/examples", tmp_path)
    shutil.rmtree(checkout)

    def python(*arguments):
        return run(sys.executable, *arguments, cwd=tmp_path, PYTHONPATH=str(site))

    assert (
        python("-c", "import tensorbop.rpc as m; print(m.__file__)") == f"{site}/tensorbop/rpc/__init__.py\n"
    )
    assert (site / "tensorbop/py.typed").exists()
    assert (
        python("examples/main.py") == "asyncio 0 [4.0, 0.5]\nblocking 0 [3.0, 0.5]\nblocking 1 [5.0, 0.5]\n"
    )


def test_the_programs_in_the_docs(tmp_path):
    page = (PROJECT.parent / "docs/python-services.md").read_text(encoding="utf-8")
    server, clients = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    address, path = "tcp://127.0.0.1:7000", os.pathsep.join(map(str, (PROJECT / "src", PROJECT / "tests")))
    command = [sys.executable, "-c", server.replace(address, "tcp://127.0.0.1:0")]
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            program = clients.replace(address, process.stdout.readline().strip())
            output = run(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=path)
        finally:
            process.send_signal(signal.SIGTERM)
    assert output == "Hello, Ada\n['A', 'd', 'a']\nAda and Bob\nHello, Ada\nHello, Bob\n"
    assert process.returncode == 0
