"""Writing small input files, and reading them as the command does."""

import pytest

from beam_partition.errors import InputError
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.files import listing
from beam_partition.inputs.files.reading import read_all, read_pieces
from beam_partition.inputs.files.request import ReadRequest
from beam_partition.inputs.files.schema import settle
from beam_partition.inputs.names.encoding import decoded

CLEAN = [("1", "apple"), ("2", "café"), ("3", "a, b"), ("44", "007")]
SECRET = "s3cret"  # Stands for a user's value, which no message may show.


def request(*paths, **options):
    options.setdefault("user", "user")
    if "text" not in options:
        options.setdefault("keys", ("key",))
    return ReadRequest(tuple(map(str, paths)), **options)


def pairs(batches):
    return [row for batch in batches for row in zip(decoded(batch.users), decoded(batch.keys), strict=True)]


def read(*paths, **options):
    """The (user, key) pairs in some files, by default from the columns `user` and `key`."""
    return pairs(read_all(request(*paths, **options)))


def by_task(wanted):
    """The pairs that each of a job's tasks would read."""
    files = listing.list_files(wanted)
    schema = settle(files, wanted)
    return [pairs(read_pieces(task, schema, FieldsSeen())) for task in listing.divide(files, wanted)]


def refusal(*paths, **options):
    """The error's message, after checking that neither it nor its causes show a value."""
    with pytest.raises(InputError) as caught:
        read(*paths, **options)
    assert SECRET not in str(caught.value)
    assert caught.value.__cause__ is None
    assert caught.value.__context__ is None or caught.value.__suppress_context__
    return str(caught.value)


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
