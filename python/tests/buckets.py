"""SeaweedFS as a process, which serves one bucket on the loopback interface."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest

KEY, SECRET = "tensorbop-test", "tensorbop-test-secret"


def variables(url):
    """The AWS settings that lead to this endpoint and to nothing else."""
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


@contextlib.contextmanager
def seaweed(folder):
    """Yields the URL of a server whose bucket is called "bucket", and can be read without credentials."""
    weed = shutil.which("weed") or shutil.which("weed", path=Path(sys.prefix).parent / "bin")
    if weed is None:
        pytest.skip("SeaweedFS (weed) is not installed")
    credentials = [{"accessKey": KEY, "secretKey": SECRET}]
    identities = [
        {"name": "anonymous", "actions": ["Read:bucket", "List:bucket"]},
        {"name": "test", "actions": ["Admin", "Read", "List", "Write"], "credentials": credentials},
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(8)
        ]
    flags = f"""-logtostderr server -dir={folder} -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false
        -master.raftHashicorp -master.electionTimeout=500ms -master.volumeSizeLimitMB=4096 -volume.max=32
        -volume.minFreeSpace=0 -filer.localSocket=f -s3 -s3.config=s3.json -s3.ip.bind=127.0.0.1
        -s3.port.iceberg=0 -s3.localSocket=s""".split()
    for at, part in enumerate(("s3", "filer", "master", "volume")):
        flags += [f"-{part}.port={ports[2 * at]}", f"-{part}.port.grpc={ports[2 * at + 1]}"]
    settings = {"HOME": str(folder), "TMPDIR": str(folder), "AWS_EC2_METADATA_DISABLED": "true"}
    settings["WEED_MASTER_VOLUME_GROWTH_COPY_1"] = "1"
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen([weed, *flags], cwd=folder, env=settings, stdout=log, stderr=log)
    try:
        url, end = f"http://127.0.0.1:{ports[0]}", time.monotonic() + 120
        probe = f"http://127.0.0.1:{ports[2]}/buckets/bucket/.ready"
        while not (_succeeds("PUT", probe) and _succeeds("GET", f"{url}/bucket/.ready")):
            assert time.monotonic() < end, (folder / "log").read_text()[-4000:]
            time.sleep(0.1)
        yield url
    finally:
        process.kill()
        process.wait()


def _succeeds(method, url):
    request = urllib.request.Request(url, b"ready" if method == "PUT" else None, method=method)
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10).close()
    except urllib.error.HTTPError as error:
        error.close()
        return False
    except OSError:
        return False
    return True
