"""Checks that a file can be written, and that it would not replace an input."""

from __future__ import annotations

import os
from collections.abc import Iterable

from beam_partition.inputs.files import storage


def check_writable(local_path: str) -> None:
    """Raise OSError unless the file, and any folders that it lacks, can be made."""
    if os.path.isdir(local_path):
        raise IsADirectoryError(f"{local_path} is a folder; name a file")
    if os.path.exists(local_path) and not os.path.isfile(local_path):
        raise PermissionError(f"{local_path} is a pipe or a device; name a file")
    folder = os.path.dirname(os.path.abspath(local_path))
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {local_path}: {folder} is not a writable folder")


def check_no_input_replaced(inputs: Iterable[str], outputs: Iterable[str]) -> None:
    """Raise ValueError if an output is one of the inputs, by whatever path."""
    if (written := set(map(storage.identity, outputs))) and written & set(map(storage.identity, inputs)):
        raise ValueError("the output would replace an input file; write it elsewhere")


def already_exists(path: str) -> FileExistsError:
    return FileExistsError(f"{path} already exists; give --overwrite to replace it")
