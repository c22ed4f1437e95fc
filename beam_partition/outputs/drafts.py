"""How a run's files appear whole or not at all: as hidden drafts first, which a commit then renames.

A runner may make several attempts at a commit, even at the same time, and may stop one at any point. So no
attempt may undo or hide the work of another. An attempt takes these steps:

1. It makes a folder of its own, and then looks which files have the bytes of their drafts. Those are done.
2. It moves the earlier run's files into its folder, so that not even a crash leaves a mix of two runs.
3. It closes every attempt's folder by renaming it. A stalled attempt can then move no file aside.
4. It renames the drafts, and removes all that is hidden.

A bucket has no folders to close. There a file that has a draft is overwritten, and not moved aside.
"""

from __future__ import annotations

import contextlib
import glob
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from beam_partition.inputs.files import storage
from beam_partition.outputs.writable import already_exists

_DIGEST_CHUNK_BYTES = 1 << 20  # Hashed at a time. A round figure.


class Draft(NamedTuple):
    """A hidden file at `source` that is to become `path`."""

    source: str
    path: str
    digest: bytes


@dataclass(frozen=True)
class Drafts:
    """The hidden files of one run. `beside` has a path in each folder that the run writes to."""

    run_id: str
    beside: tuple[str, ...]

    def stage(self, path: str, write: Callable[[BinaryIO], object]) -> Draft:
        """Writes a draft of `path`. Each attempt has its own."""
        source = f"{self._folder(path)}/{uuid.uuid4().hex}"
        try:
            with storage.create(source) as file:
                write(file)
            return Draft(source, path, _digest(source))
        except BaseException:
            with contextlib.suppress(OSError):
                storage.delete([source])
                if storage.is_local(path):
                    os.rmdir(self._folder(path))  # Refuses while other shards' drafts are in it.
            raise

    def commit(
        self, drafts: Sequence[Draft], existing: Callable[[], Collection[str]], overwrite: bool
    ) -> None:
        """Gives the drafts their names, in place of the files that `existing` lists."""
        attempt = uuid.uuid4().hex
        for folder in filter(storage.is_local, self._folders):
            os.makedirs(f"{folder}/open-{attempt}", exist_ok=True)
        present = set(existing())
        done = {draft.path for draft in drafts if draft.path in present and _is_published(draft)}
        pending, earlier = [draft for draft in drafts if draft.path not in done], present - done
        if earlier and not overwrite:
            self._remove()
            raise already_exists(min(earlier))
        paths = {draft.path for draft in pending}
        is_one_step = len(paths) <= 1 and earlier <= paths
        in_place = {path for path in earlier & paths if is_one_step or not storage.is_local(path)}
        for path in sorted(earlier - in_place):
            self._set_aside(path, attempt)
        self._close_folders()
        if not is_one_step:
            with storage.create(f"{self._folders[0]}/new-{attempt}") as file:  # For `abandon`.
                file.write(json.dumps(sorted(paths - in_place)).encode())
        for draft in pending:
            try:
                storage.replace(draft.source, draft.path)
            except OSError:
                if not _is_published(draft):  # By another attempt.
                    raise
        self._remove()

    def abandon(self) -> None:
        """Takes back an unfinished commit, and removes the drafts. No attempt may still be running."""
        for listing in storage.sizes(f"{self._folders[0]}/new-", "*"):
            # One that is cut short was being written when its attempt stopped, before any rename.
            with storage.open_bytes(listing) as file, contextlib.suppress(ValueError):
                storage.delete(list(filter(storage.exists, json.load(file))))
            storage.delete([listing])
        for folder in self._folders:
            for path in storage.sizes(f"{folder}/", "*-*/**"):
                storage.replace(path, f"{folder.rpartition('/')[0]}/{os.path.basename(path)}")
        self._remove()

    def _set_aside(self, path: str, attempt: str) -> None:
        folder = f"{self._folder(path)}/open-{attempt}"
        try:
            storage.replace(path, f"{folder}/{os.path.basename(path)}")
        except OSError as error:
            # Another attempt has moved the file, or has closed the folder after moving all such files.
            if not isinstance(error, FileNotFoundError) and storage.exists(path):
                raise

    def _close_folders(self) -> None:
        for folder in filter(storage.is_local, self._folders):
            for name in glob.glob("open-*", root_dir=folder):
                with contextlib.suppress(FileNotFoundError):
                    os.rename(f"{folder}/{name}", f"{folder}/{name.replace('open', 'closed')}")

    def _remove(self) -> None:
        for folder in self._folders:
            if storage.is_local(folder):
                shutil.rmtree(folder, ignore_errors=True)
            else:
                storage.delete(storage.sizes(folder + "/", "**"))

    @property
    def _folders(self) -> list[str]:
        return list(dict.fromkeys(map(self._folder, self.beside)))

    def _folder(self, path: str) -> str:
        # Beside the file, because a rename is atomic only within one file system.
        return f"{(storage.parent(path) or '.').rstrip('/')}/.beam-partition-{self.run_id}"


def _is_published(draft: Draft) -> bool:
    """Whether the draft's path already holds its very bytes."""
    try:
        return not os.path.islink(draft.path) and _digest(draft.path) == draft.digest
    except OSError:
        return False


def _digest(path: str) -> bytes:
    digest = hashlib.sha256()
    with storage.open_bytes(path) as file:
        while chunk := file.read(_DIGEST_CHUNK_BYTES):
            digest.update(chunk)
    return digest.digest()
