"""Trains distilgpt2 and publishes each step, while a Go server and a Python process follow.

    trainer --> repository (a folder) --> tensorbop serve --follow --> follow.py (a live model)

After each step, the weights of both followers are compared with the trainer's, bit for bit.
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
import transformers

import tensorbop
from follow import MODEL, fingerprint

# Any text will do for training. Each step takes another stretch of this one.
TEXT = Path(__file__).with_name("README.md")


@contextlib.contextmanager
def running(*command: str | Path) -> Iterator[Iterator[str]]:
    """Runs a process for the length of the block, and gives the lines that it prints."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        try:
            yield process.stdout
        finally:
            process.terminate()


def train_step(model: torch.nn.Module, optimizer: torch.optim.Optimizer, tokens: torch.Tensor) -> float:
    loss = model(input_ids=tokens, labels=tokens).loss
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    return float(loss.detach())


def changed_share(old: Mapping[str, torch.Tensor], new: Mapping[str, torch.Tensor]) -> float:
    changed = sum(int((old[name].view(torch.int16) != new[name].view(torch.int16)).sum()) for name in new)
    return changed / sum(tensor.numel() for tensor in new.values())


def check_followers(
    model: torch.nn.Module, version: tensorbop.Version, url: str, reports: Iterator[str]
) -> int:
    """Exits unless both followers hold the trainer's weights. Returns the bytes that the step took."""
    report = json.loads(next(reports))
    if (report["version"], report["fingerprint"]) != (version.number, fingerprint(model.state_dict())):
        sys.exit(f"the Python follower does not have the weights of version {version.number}")
    # The Python follower had the version from the server, so the server has it too.
    with tensorbop.Client(url) as client:
        served = client.pull(version=version.digest)
    if fingerprint(served) != fingerprint(dict(model.named_parameters())):
        sys.exit(f"the server does not have the weights of version {version.number}")
    return int(report["received"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=20, help="training steps (default: 20)")
    parser.add_argument("--tokens", type=int, default=32, help="tokens in each step (default: 32)")
    parser.add_argument("--command", default="tensorbop", help="the tensorbop command (default: on PATH)")
    arguments = parser.parse_args()
    if arguments.steps < 1 or not 2 <= arguments.tokens <= 128:
        parser.error("--steps must be at least 1, and --tokens from 2 to 128")

    transformers.logging.set_verbosity_error()  # type: ignore[no-untyped-call]
    transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16).train()
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-6)
    text = torch.tensor(transformers.AutoTokenizer.from_pretrained(MODEL)(TEXT.read_text("utf-8")).input_ids)
    # Unlike state_dict(), this names the tied embedding once. Followers' own ties take care of the rest.
    weights = dict(model.named_parameters())

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        repository = tensorbop.Repository(folder)
        version = repository.publish(weights, metadata={"step": 0})
        serve = (arguments.command, "serve", folder, "--follow", "--listen", "tcp://127.0.0.1:0")
        url = next(stack.enter_context(running(*serve))).split()[-1]
        reports = stack.enter_context(running(sys.executable, Path(__file__).with_name("follow.py"), url))
        check_followers(model, version, url, reports)

        print(f"{MODEL}: {version.size:,} bytes")
        print("step   loss  changed  patch bytes  smaller  publish")
        shares, sizes = [], []
        for step in range(1, arguments.steps + 1):
            before = {name: tensor.detach().clone() for name, tensor in weights.items()}
            start = step * arguments.tokens % (len(text) - arguments.tokens)
            loss = train_step(model, optimizer, text[None, start : start + arguments.tokens])

            began = time.monotonic()
            version = repository.publish(weights, metadata={"step": step})
            took = time.monotonic() - began

            size, share = check_followers(model, version, url, reports), changed_share(before, weights)
            print(
                f"{step:4} {loss:6.2f} {share:8.3%} {size:12,} {version.size / size:7.0f}x {took:7.2f}s",
                flush=True,
            )
            shares.append(share)
            sizes.append(size)
    mean = statistics.mean(sizes)
    print(f"mean {statistics.mean(shares):15.3%} {mean:12,.0f} {version.size / mean:7.0f}x")
    print(f"Both followers matched the trainer bit for bit after each of {arguments.steps} steps.")


if __name__ == "__main__":
    main()
