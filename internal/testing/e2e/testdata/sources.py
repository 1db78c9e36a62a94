"""What Python's own libraries make of a model, for sources_test.go."""

import hashlib
import json
import shutil
import sys
from pathlib import Path


def download(name: str) -> None:
    from huggingface_hub import hf_hub_download

    hf_hub_download(name, "config.json")
    print(Path(hf_hub_download(name, "model.safetensors")).parent)


def hashes(path: str) -> None:
    """Prints each tensor of a file, or of the shards in a folder, as safetensors reads it."""
    from safetensors import safe_open

    lines = []
    for file in sorted(Path(path).glob("*.safetensors")) or [Path(path)]:
        with safe_open(file, "np") as f:
            for name in f.keys():  # noqa: SIM118 (it is no dict)
                array, dtype = f.get_tensor(name), f.get_slice(name).get_dtype()
                lines.append(
                    f"{name} {dtype} {list(array.shape)} {hashlib.sha256(array.tobytes()).hexdigest()}"
                )
    assert len(lines) > 100
    print("\n".join(sorted(lines)))


def listed(path: str) -> None:
    """Prints the output of ls --json --sha256 as hashes does."""
    tensors = json.loads(Path(path).read_text())["tensors"]
    print(
        "\n".join(
            sorted(
                f"{t['name']} {t['dtype']} {t['shape']} {t['sha256']}" for t in tensors
            )
        )
    )


def outputs(original: str, shards: str) -> None:
    """Fails unless transformers computes the same logits, or hidden states, from both folders."""
    import torch
    import transformers

    shutil.copy(Path(original, "config.json"), shards)
    config = transformers.AutoConfig.from_pretrained(original)
    kind = getattr(transformers, config.architectures[0])
    results = []
    for folder in original, shards:
        model, loaded = kind.from_pretrained(folder, output_loading_info=True)
        assert not loaded["missing_keys"], loaded
        with torch.no_grad():
            results.append(
                model.eval()(torch.tensor([[101, 2023, 2003, 1037, 3231, 102]]))[0]
            )
        del model
    assert torch.equal(*results)
    print("same outputs")


def upload(path: str, key: str) -> None:
    """Uploads with boto3, and prints a URL that is signed for GET alone."""
    import boto3
    from botocore.config import Config

    client = boto3.client("s3", config=Config(signature_version="s3v4"))
    client.upload_file(path, "bucket", key)
    print(client.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": key}))


def gzip(path: str, out: str) -> None:
    import gzip

    Path(out).write_bytes(gzip.compress(Path(path).read_bytes(), 0))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
