"""A sink for one text file that also works on Flink 2."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any, BinaryIO

import apache_beam as beam
from apache_beam.io.filebasedsink import FileBasedSink
from apache_beam.transforms import trigger, window


class WriteTextFile(beam.PTransform[Any, Any]):
    """Writes strings to one file, a line each. The file appears only when complete, replacing an old one.

    It takes the place of Beam's `WriteToText(path, shard_name_template="")`, which fails on Flink 2. It has
    nothing to do with privacy: it writes whatever it is given.

    Args:
        path: The file's name, on a disk or in a bucket. A suffix such as `.gz` compresses it.

    Raises:
        ValueError: When the transform is applied to unbounded input, whose file would never be whole.

    Example:
        >>> import pathlib, tempfile
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...         _ = pipeline | beam.Create(["weather"]) | bp.WriteTextFile(f"{folder}/keys.txt")
        ...     pathlib.Path(folder, "keys.txt").read_text()
        'weather\\n'
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def default_label(self) -> str:
        """The step's name in the job's graph, if the caller gives none."""
        return type(self).__name__

    def expand(self, lines: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds the sink to the pipeline."""
        if not lines.is_bounded:
            raise ValueError("WriteTextFile needs bounded input; write a stream with Beam's WriteToFiles")
        written: beam.PCollection[Any] = (
            lines
            | "One window" >> beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
            | "One key" >> beam.Map(_keyed).with_output_types(tuple[int, str])
            | "Gather" >> beam.GroupByKey()
            | "Write" >> beam.io.Write(_GroupSink(self._path))
        )
        return written


def _keyed(line: object) -> tuple[int, str]:
    if not isinstance(line, str):
        raise TypeError(f"WriteTextFile takes strings, not {type(line).__name__}: format each element first")
    return 0, line


class _GroupSink(FileBasedSink):
    """Writes the one group of lines that it is given, and so makes one file."""

    def __init__(self, path: str) -> None:
        super().__init__(path, beam.coders.BytesCoder(), shard_name_template="", mime_type="text/plain")  # type: ignore[no-untyped-call]
        # With a fixed number of shards, Beam stamps each file's name with a time after the end of the global
        # window, and passes it on as a side input. Flink 2 refuses that: "TimestampCombiner moved element".
        self.num_shards = 0

    def write_record(self, file_handle: BinaryIO, value: tuple[int, Iterable[str]]) -> None:
        for line in value[1]:
            file_handle.write(f"{line}\n".encode())
