"""Keeps a live distilgpt2 at the current version of a server or a repository, and reports each update."""

import hashlib
import json
import sys
from collections.abc import Mapping
from typing import Any

import torch
import transformers

import tensorbop

MODEL = "distilbert/distilgpt2"


def fingerprint(tensors: Mapping[str, Any]) -> str:
    """Returns the SHA-256 of the names and bytes of torch tensors or numpy arrays, without tensorbop."""
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        is_torch = isinstance(tensor, torch.Tensor)
        digest.update(name.encode())
        digest.update(tensor.detach().view(torch.uint8).numpy() if is_torch else tensor.view("uint8"))
    return digest.hexdigest()


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("usage: follow.py SERVER_URL|REPOSITORY")
    transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16)
    with tensorbop.Follower(sys.argv[1], into=model) as follower:
        # A model that answers requests calls follower.update() between two batches instead.
        for update in follower:
            report = {"version": update.version.number, "received": update.received}
            print(json.dumps(report | {"fingerprint": fingerprint(model.state_dict())}), flush=True)


if __name__ == "__main__":
    main()
