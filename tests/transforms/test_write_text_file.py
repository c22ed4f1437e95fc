"""WriteTextFile makes exactly one file, under exactly the given name."""

import gzip

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

import beam_partition as bp
from tests.conftest import new_pipeline


@pytest.mark.parametrize("lines", [[], ["météo", "", "météo", *map(str, range(500))]], ids=["none", "many"])
def test_lines_from_any_bundles_and_windows_replace_the_file(lines, tmp_path):
    (path := tmp_path / "keys.txt.gz").write_text("an earlier output")
    with new_pipeline() as pipeline:
        timed = (
            pipeline | beam.Create(lines) | beam.Map(lambda line: window.TimestampedValue(line, len(line)))
        )
        timed | beam.WindowInto(window.FixedWindows(1)) | bp.WriteTextFile(path)
    assert list(tmp_path.iterdir()) == [path]
    assert sorted(gzip.decompress(path.read_bytes()).decode().splitlines()) == sorted(lines)


def test_what_is_not_text_is_refused(tmp_path):
    with pytest.raises(Exception, match="takes strings, not tuple"), new_pipeline() as pipeline:
        pipeline | beam.Create([("a", 1)]) | bp.WriteTextFile(tmp_path / "keys.txt")
    assert not (tmp_path / "keys.txt").exists()


def test_a_stream_is_refused():
    with pytest.raises(ValueError, match="needs bounded input"):
        new_pipeline() | Stream().add_elements(["a"]) | bp.WriteTextFile("keys.txt")
