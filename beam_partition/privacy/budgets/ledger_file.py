"""A small file, on a disk or in a bucket, that is replaced only if nobody has changed it since it was read.

That one operation is all that keeps runs from overspending a ledger (docs/proofs/over-time.md, "The ledger").
Beam's file systems lack it, so buckets are reached through the clients that Beam has set up.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

_NAME_IN_FOLDER = "ledger.json"


class Stored(NamedTuple):
    data: bytes
    version: Any  # Differs whenever the data does.


@dataclass(frozen=True)
class LedgerFile:
    """The base of the kinds of storage. Failures to reach the file are OSErrors."""

    path: str

    @staticmethod
    def at(path: object) -> LedgerFile:
        """The file that the argument `ledger` names. In an existing local folder, that is ledger.json."""
        text = os.fspath(path) if isinstance(path, os.PathLike) else path
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"ledger must be the path of a file, got {path!r}")
        scheme, is_remote, rest = text.removeprefix("file://").partition("://")
        if not is_remote:
            # Without links, so that all paths to the file share one lock, and replacing it breaks no link.
            local = os.path.realpath(os.path.expanduser(scheme))
            return _LocalFile(os.path.join(local, _NAME_IN_FOLDER) if os.path.isdir(local) else local)
        if scheme not in _BUCKETS:
            raise ValueError(f"a ledger can be on a local disk, or in gs:// or s3://, but not in {scheme}://")
        if "/" not in rest.strip("/"):
            raise ValueError(f"the ledger needs a name within its bucket, such as {text.rstrip('/')}/ledger")
        return _BUCKETS[scheme](text.rstrip("/"))

    def read(self) -> Stored | None:
        """The content, or None if there is no such file."""
        raise NotImplementedError

    def replace(self, old: Stored | None, data: bytes) -> bool:
        """Writes `data` whole and durably, if the file is still as `read` gave it. Returns whether it was."""
        raise NotImplementedError

    def check_conditions(self, stored: Stored) -> None:
        """Raises OSError if the storage would replace this existing file whatever the condition."""


class _LocalFile(LedgerFile):
    def read(self) -> Stored | None:
        try:
            with open(self.path, "rb") as file:
                return Stored(data := file.read(), data)
        except FileNotFoundError:
            return None

    def replace(self, old: Stored | None, data: bytes) -> bool:
        folder, name = os.path.split(self.path)
        os.makedirs(folder, exist_ok=True)
        with _locked(os.path.join(folder, f".{name}.lock")):
            if self.read() != old:
                return False
            with open(draft := os.path.join(folder, f".{name}.draft"), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if old:
                shutil.copymode(self.path, draft)
            os.replace(draft, self.path)
            with _opened(folder, os.O_RDONLY) as descriptor:  # So that the rename survives a loss of power.
                os.fsync(descriptor)
        return True


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    """The system frees this lock if its process is killed."""
    try:
        import fcntl
    except ImportError:
        raise OSError("this system has no file locks for a ledger: keep it in gs:// or s3://") from None
    with _opened(path, os.O_RDWR | os.O_CREAT) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # Closing would not, if another thread has just forked.


@contextlib.contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class _BucketFile(LedgerFile):
    """An object that is written on a condition, which the service checks."""

    extra = ""  # The pip extra of apache-beam that installs the client.
    clashes: tuple[int, ...] = ()  # The HTTP statuses of a write that has lost to another.

    def read(self) -> Stored | None:
        try:
            return self._get(self._client(), *self._bucket_and_name)
        except ImportError:
            raise
        except Exception as error:
            if self._status(error) == 404:
                return None
            raise OSError(f"cannot read the ledger {self.path}: {error}") from error

    def replace(self, old: Stored | None, data: bytes) -> bool:
        client = self._client()
        try:
            if not self._try_put(client, old, data):
                return False
        except OSError:
            if self.read() == old:
                raise
            return False  # The write may have succeeded, though its answer was lost.
        self._check_refused(client, old, data)
        return True

    def check_conditions(self, stored: Stored) -> None:
        self._check_refused(self._client(), None, stored.data)

    def _check_refused(self, client: Any, stale: Stored | None, data: bytes) -> None:
        """Some look-alikes of these services ignore conditions. This one is false, so the write must fail."""
        if self._try_put(client, stale, data):
            raise OSError(
                f"the storage of the ledger {self.path} ignores conditional writes, so two runs could "
                "overspend it: keep the ledger somewhere else"
            )

    def _try_put(self, client: Any, old: Stored | None, data: bytes) -> bool:
        try:
            self._put(client, *self._bucket_and_name, old, data)
        except Exception as error:
            if self._status(error) in self.clashes:
                return False
            raise OSError(f"cannot write the ledger {self.path}: {error}") from error
        return True

    @property
    def _bucket_and_name(self) -> tuple[str, str]:
        bucket, _, name = self.path.partition("://")[2].partition("/")
        return bucket, name

    def _client(self) -> Any:
        """A client with the endpoint and credentials that Beam's own reads and writes get."""
        from apache_beam.io.filesystems import FileSystems
        from apache_beam.options.pipeline_options import PipelineOptions
        from apache_beam.options.value_provider import RuntimeValueProvider

        options = FileSystems._pipeline_options or RuntimeValueProvider.runtime_options
        try:
            return self._client_with(options or PipelineOptions([]))
        except ImportError:
            advice = f"pip install 'apache-beam[{self.extra}]'"
            raise ImportError(f"the ledger {self.path} needs an extra of Beam: {advice}") from None

    def _client_with(self, options: Any) -> Any:
        raise NotImplementedError

    def _get(self, client: Any, bucket: str, name: str) -> Stored:
        raise NotImplementedError

    def _put(self, client: Any, bucket: str, name: str, old: Stored | None, data: bytes) -> None:
        raise NotImplementedError

    def _status(self, error: Any) -> int | None:
        raise NotImplementedError


class _S3File(_BucketFile):
    extra = "aws"
    clashes = (409, 412)

    def _client_with(self, options: Any) -> Any:
        import boto3  # noqa: F401 (Beam's module loads without it)
        from apache_beam.io.aws.clients.s3.boto3_client import Client

        return Client(options).client

    def _get(self, client: Any, bucket: str, name: str) -> Stored:
        found = client.get_object(Bucket=bucket, Key=name)
        return Stored(found["Body"].read(), found["ETag"])

    def _put(self, client: Any, bucket: str, name: str, old: Stored | None, data: bytes) -> None:
        condition = {"IfMatch": old.version} if old else {"IfNoneMatch": "*"}
        client.put_object(Bucket=bucket, Key=name, Body=data, ContentType="application/json", **condition)

    def _status(self, error: Any) -> int | None:
        response = getattr(error, "response", None) or {}
        status: int | None = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status


class _CloudStorageFile(_BucketFile):
    extra = "gcp"
    clashes = (412,)

    def _client_with(self, options: Any) -> Any:
        import google.cloud.storage  # noqa: F401 (Beam's module loads without it)
        from apache_beam.io.gcp.gcsio import GcsIO

        return GcsIO(pipeline_options=options).client

    def _get(self, client: Any, bucket: str, name: str) -> Stored:
        blob = client.bucket(bucket).blob(name)
        data = blob.download_as_bytes()  # It notes the generation, from the same response.
        if not blob.generation:
            raise OSError("the storage does not say which generation of the object it gave")
        return Stored(data, blob.generation)

    def _put(self, client: Any, bucket: str, name: str, old: Stored | None, data: bytes) -> None:
        blob = client.bucket(bucket).blob(name)
        blob.upload_from_string(data, "application/json", if_generation_match=old.version if old else 0)

    def _status(self, error: Any) -> int | None:
        return getattr(error, "code", None)


_BUCKETS = {"s3": _S3File, "gs": _CloudStorageFile}
