"""A `Folder` under a prefix of an S3 bucket, through boto3."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

from . import _spool
from ._errors import Code, Error, NotFoundError, UnavailableError
from ._folder import Folder, LocalFolder

# A client of S3, as boto3.client("s3") makes one. This package works without boto3.
S3Client = Any

_CODES = {401: Code.UNAUTHENTICATED, 403: Code.PERMISSION_DENIED, 501: Code.UNIMPLEMENTED}


def folder_at(location: str | os.PathLike[str], s3: S3Client | None) -> Folder:
    location = os.fspath(location)
    if location.startswith("s3://"):
        return Bucket(location, s3)
    if "://" in location or not location:
        raise ValueError(f"{location!r} is neither a folder nor s3://bucket/prefix")
    return LocalFolder(location)


class Bucket:
    """An object's stamp is its ETag."""

    poll_interval = 2.0

    def __init__(self, url: str, client: S3Client | None) -> None:
        self._bucket, _, prefix = url.removeprefix("s3://").partition("/")
        if not self._bucket:
            raise ValueError(f"{url!r} names no bucket")
        self._prefix = prefix.rstrip("/") + "/" if prefix.rstrip("/") else ""
        self.client = client or _default_client()

    def location(self, name: str) -> str:
        return f"s3://{self._bucket}/{self._prefix}{name}"

    def names(self) -> list[str]:
        with self._request(""):
            lister = self.client.get_paginator("list_objects_v2")
            pages = lister.paginate(Bucket=self._bucket, Prefix=self._prefix, Delimiter="/")
            return [
                entry["Key"].removeprefix(self._prefix)
                for page in pages
                for entry in page.get("Contents", ())
            ]

    def read(self, name: str, size: int) -> tuple[bytes, object]:
        with self._request(name) as key:
            answer = self.client.get_object(**key)
            with contextlib.closing(answer["Body"]) as body:
                # Only a read to the end notices a body that is cut short.
                return body.read(size if answer.get("ContentLength", size) >= size else None), answer["ETag"]

    def open(self, name: str) -> memoryview:
        with self._request(name) as key, _spool.create() as file:
            self.client.download_fileobj(Fileobj=file, **key)
            return _spool.contents(file)

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        with _spool.create() as file:
            yield file
            file.seek(0)
            with self._request(name) as key:
                self.client.upload_fileobj(Fileobj=file, **key)

    def swap(self, name: str, data: bytes, stamp: object) -> bool:
        condition = {"IfNoneMatch": "*"} if stamp is None else {"IfMatch": stamp}
        with self._request(name) as key:
            try:
                self.client.put_object(Body=data, **key, **condition)
            except self.client.exceptions.ClientError as error:
                if _status(error) in (409, 412):
                    return False
                raise
        return True

    def delete(self, name: str) -> None:
        with self._request(name) as key:
            self.client.delete_object(**key)

    @contextlib.contextmanager
    def _request(self, name: str) -> Iterator[dict[str, str]]:
        """Gives the arguments that name an object, and turns boto3's exceptions into this package's."""
        errors = importlib.import_module("botocore.exceptions")
        gave_up = importlib.import_module("s3transfer.exceptions").RetriesExceededError
        try:
            yield {"Bucket": self._bucket, "Key": self._prefix + name}
        except errors.ClientError as error:
            status, problem = _status(error), f"{self.location(name)}: {error}"
            if error.response.get("Error", {}).get("Code") == "NoSuchBucket":
                raise Error(problem, Code.NOT_FOUND) from error
            if status == 404:
                raise NotFoundError(f"{self.location(name)} does not exist") from error
            if status in (408, 429) or (status >= 500 and status not in _CODES):
                raise UnavailableError(problem) from error
            raise Error(problem, _CODES.get(status, Code.UNKNOWN)) from error
        except (errors.ConnectionError, errors.HTTPClientError, errors.IncompleteReadError, gave_up) as error:
            raise UnavailableError(f"{self.location(name)}: {error}") from error
        except errors.BotoCoreError as error:
            raise Error(f"{self.location(name)}: {error}") from error


def _status(error: Any) -> int:  # noqa: ANN401
    return int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


def _default_client() -> S3Client:
    """Uses the standard AWS settings. Without credentials, requests go unsigned, for a public bucket."""
    try:
        session = importlib.import_module("boto3").Session()
    except ImportError as error:
        raise ImportError("a bucket needs boto3: install tensorbop with its extra, tensorbop[s3]") from error
    botocore = importlib.import_module("botocore")
    config = botocore.config.Config(
        signature_version=None if session.get_credentials() else botocore.UNSIGNED,
        retries={"mode": "standard"},
        # Every object has checksums of its own, and many stores refuse the newer ones of S3.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    return session.client("s3", region_name=os.environ.get("AWS_REGION") or None, config=config)
