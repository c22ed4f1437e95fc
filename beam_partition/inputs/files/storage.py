"""File operations on the local disk or on any file system that Beam knows. Local paths never import Beam."""

from __future__ import annotations

import contextlib
import glob
import importlib.util
import io
import os
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, BinaryIO

_SCHEME = re.compile(r"([a-zA-Z][-a-zA-Z0-9+.]*)://")
# Beam's extra and the client's module for each scheme. Beam registers these even if the client is missing.
_EXTRAS = {
    "gs": ("gcp", "google.cloud.storage"),
    "s3": ("aws", "boto3"),
    "azfs": ("azure", "azure.storage.blob"),
    "hdfs": ("hadoop", "hdfs"),
}


def is_local(path: str) -> bool:
    return _scheme(path) is None


def absolute(path: str) -> str:
    """The path as a worker with another working directory must see it."""
    if _scheme(path) == "file":
        path = path.removeprefix("file://")
    if is_local(path):
        path = os.path.join(os.getcwd(), os.path.expanduser(path))
        # Tidying "link/../file" away would name another file.
        return path if ".." in path.split(os.sep) else os.path.abspath(path)
    if (scheme := _scheme(path)) not in _EXTRAS:
        try:
            _beam().get_filesystem(path)
        except ValueError:
            known = ", ".join(f"{name}://" for name in _EXTRAS)
            raise ValueError(f"no file system is installed for {scheme}://; Beam has {known}") from None
    return path


def check_installed(path: str) -> None:
    """Raises ImportError if the client for this path's file system is missing."""
    extra, client = _EXTRAS.get(_scheme(path) or "", ("", ""))
    with contextlib.suppress(ModuleNotFoundError):
        if not client or importlib.util.find_spec(client):
            return
    raise ImportError(f"{_scheme(path)}:// paths need an extra of Beam: pip install 'apache-beam[{extra}]'")


def identity(path: str) -> object:
    """Equal for all the paths that lead to one file, through links, mounts or another letter case."""
    if not is_local(path):
        return path
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def parent(path: str) -> str:
    """The folder that holds a path. A root or a bucket is its own parent."""
    if is_local(path):
        return os.path.dirname(path)
    return posixpath.dirname(path) if path.count("/") > 2 else path


def resolved(path: str) -> str:
    """The path without links."""
    return os.path.realpath(path) if is_local(path) else path


def folders_above(paths: Iterable[str]) -> set[str]:
    """Every folder on the way to these paths in a bucket, with no slash at its end."""
    return {path[:i] for path in paths for i, character in enumerate(path) if character == "/"}


def exists(path: str) -> bool:
    return os.path.lexists(path) if is_local(path) else _beam(path).exists(path)


def open_bytes(path: str) -> BinaryIO:
    """Opens a file for reading as it is, with no decompression and little reading ahead."""
    if is_local(path):
        return open(path, "rb")
    file: BinaryIO = _beam(path).open(path, compression_type="uncompressed")
    # Beam reads 16 MiB ahead of every seek, which would fetch a Parquet file several times over.
    if isinstance(file, io.BufferedReader):
        return io.BufferedReader(file.detach())
    if hasattr(file, "_chunk_size"):
        file._chunk_size = io.DEFAULT_BUFFER_SIZE
    return file


@contextlib.contextmanager
def create(path: str) -> Iterator[BinaryIO]:
    """Opens a new file for writing, with any folders that it needs. A local file must not exist yet."""
    if is_local(path):
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "xb") as local:
            yield local
            local.flush()
            os.fsync(local.fileno())
        return
    with _beam().create(path, compression_type="uncompressed") as file:
        yield file
        if _scheme(path) == "s3" and file.tell() == 0:
            # Beam would finish an upload of no parts, which S3 refuses. One empty part is allowed.
            file.raw._uploader._write_to_s3(b"")


def replace(source: str, target: str) -> None:
    """Renames a file, over any that has the name `target`."""
    if is_local(target):
        os.replace(source, target)
    else:
        _beam(target).rename([source], [target])


def delete(paths: Collection[str]) -> None:
    for path in filter(is_local, paths):
        os.remove(path)
    if remote := [path for path in paths if not is_local(path)]:
        _beam(remote[0]).delete(remote)


def sizes(prefix: str, pattern: str = "", limit: int | None = None) -> dict[str, int]:
    """The size of each file whose path is the literal `prefix` followed by a match of `pattern`."""
    if is_local(prefix + pattern):
        paths = glob.glob(glob.escape(prefix) + pattern, recursive=True)
        return {
            path: os.path.getsize(path)
            for path in paths
            if os.path.basename(path) and not os.path.isdir(path)
        }
    whole = glob.escape(prefix) + pattern
    # As on a disk, "**/" also stands for no folder at all.
    patterns = list(dict.fromkeys([whole, whole.replace("/**/", "/")]))
    matches = _beam(whole).match(patterns, [limit] * len(patterns))
    found = {file.path: file.size_in_bytes for match in matches for file in match.metadata_list}
    # Tools mark a bucket's folders with empty objects: "day/", "day_$folder$" or just "day".
    folders = folders_above(found)
    return {
        path: size
        for path, size in found.items()
        if not (path.endswith(("/", "_$folder$")) or size == 0 and path in folders)
    }


def hidden_in(folder: str) -> dict[str, bool]:
    """For each name in this folder that begins with "_", or on a disk with ".", whether it is a folder's."""
    with _unless_forbidden():
        if is_local(folder):
            return {
                entry.name: entry.is_dir() for entry in os.scandir(folder or ".") if entry.name[0] in "_."
            }
        parts = (path[len(folder) + 1 :].partition("/") for path in sizes(f"{folder}/_", "**"))
        return {name: bool(slash) for name, slash, _ in parts}
    return {}


def has_files(folder: str, pattern: str = "**") -> bool:
    """Whether a file in this folder matches. A folder that may not be listed counts as empty."""
    if is_local(folder):
        return next(glob.iglob(os.path.join(glob.escape(folder), pattern)), None) is not None
    with _unless_forbidden():
        # A few matches, not one, because `sizes` leaves out those that only mark a folder.
        return bool(sizes(folder + "/", pattern, limit=8))
    return False


@contextlib.contextmanager
def _unless_forbidden() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not (
            isinstance(error, PermissionError) or re.search(r"\b403\b|AccessDenied|Forbidden", str(error))
        ):
            raise


def _scheme(path: str) -> str | None:
    match = _SCHEME.match(path)
    return match[1] if match else None


def _beam(path: str = "") -> Any:
    """Beam's FileSystems, after checking that the client for `path` is installed."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.options.value_provider import RuntimeValueProvider

    check_installed(path)
    # A process that has built no pipeline has no options, and Beam's S3 client does not work without any.
    if not (FileSystems._pipeline_options or RuntimeValueProvider.runtime_options):
        FileSystems.set_options(PipelineOptions([]))
    return FileSystems
