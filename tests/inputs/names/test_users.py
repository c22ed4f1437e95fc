"""One person is never read as several users, however their id is spelled."""

import datetime as dt
import hashlib
import uuid
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.engine import blocks
from beam_partition.inputs.names.encoding import decoded, encode_user
from beam_partition.inputs.names.users import persons_of
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret
from tests.builders import PAIRS, named_block, split_by_user
from tests.conftest import collect
from tests.inputs.helpers import refusal, saved
from tests.transforms.test_select import given as elements_in
from tests.ways_in import CROWD, call, command, transform

ID = uuid.UUID("6ba7b810-9dad-11d1-80b4-00c04fd430c8")
TEXT_ID = uuid.UUID(bytes=b"Ann@example.org ")
DIGEST = hashlib.sha256(b"ann").digest()
# Each inner list holds the spellings of one person. No two lists are the same person.
PEOPLE = [
    [
        7,
        7.0,
        "7",
        " 7\t",
        "007",
        "7.00",
        "+7",
        b"7",
        Decimal("7.0"),
        np.uint8(7),
        "\ufeff7",
        "７",
        (7,),
        ["7"],
    ],
    [-12, "-12", "-012.0"],
    [True, 1, "true", " TRUE"],
    [False, 0, "False"],
    [100_000, "1e+05", "1.0E5", "100,000"],
    [123456789012, "1.23456789012e+11", "1.23456789012E11"],
    [2**70, str(2**70), Decimal(2**70)],
    [
        ID,
        str(ID),
        str(ID).upper(),
        ID.hex,
        ID.urn,
        f"0x{ID.hex.upper()}",
        f"\\x{ID.hex}",
        f"{{{ID.hex}}}",
        f"{{{str(ID).upper()}}}",
        ID.bytes,
        str(ID).encode(),
    ],
    [TEXT_ID, str(TEXT_ID), TEXT_ID.bytes, "ann@EXAMPLE.org"],
    [DIGEST, DIGEST.hex(), DIGEST.hex().upper()],
    ["0xAbCdEf0123456789aBcDeF0123456789abcdef01", "0xabcdef0123456789abcdef0123456789abcdef01"],
    ["Zo\xeb", "Zoe\u0308", "Zo\xeb".encode(), "Zo\xeb\xa0"],
    ["\xc9va@example.org", "\xe9va@Example.org"],
    [("org", 7), ["org", "07"], {"a": "org", "b": 7.0}, {"b": 7, "a": "org"}],
    [f"user_{ID}", f"user_{str(ID).upper()}"],
    [(8, ""), ("8", " ")],
    [dt.date(2024, 1, 2), "2024-01-02"],
    *(
        [other]
        for other in [
            "Ann",
            "ann",
            "1e5",
            "7.5",
            "7a",
            "0e462097431906509019562988736854",
            b"\x07",
            (7, "org"),
        ]
    ),
]


def persons(users):
    return persons_of(pa.array(map(encode_user, users), pa.large_binary())).to_pylist()


def test_spellings_of_one_person_meet_and_others_do_not():
    found = [set(persons(spellings)) for spellings in PEOPLE]
    assert [len(group) for group in found] == [1] * len(PEOPLE)
    assert len(set.union(*found)) == len(PEOPLE)


@given(st.lists(st.sampled_from(sum(PEOPLE, [])) | st.text() | st.binary(), min_size=1))
def test_who_a_user_is_depends_on_no_other_row(users):
    assert persons(users) == [persons([user])[0] for user in users]


@given(st.uuids() | st.binary(min_size=16, max_size=16).map(lambda raw: uuid.UUID(bytes=raw)))
def test_any_uuid_is_one_person_in_every_form(value):
    assert len(set(persons([value, value.bytes, str(value), value.hex.upper()]))) == 1


def test_counters_are_all_different_people():
    for spell in (lambda n: uuid.UUID(int=n), lambda n: n.to_bytes(8, "big"), "{:016x}".format, "u{}".format):
        assert len(set(persons(map(spell, range(5_000))))) == 5_000


def in_every_case(text):
    """Spellings of a UUID that differ in the case of its first six letters."""
    places = [i for i, character in enumerate(text) if character.isalpha()][:6]
    return [
        "".join(c.upper() if i in places and n >> places.index(i) & 1 else c for i, c in enumerate(text))
        for n in range(64)
    ]


def test_one_person_in_many_spellings_releases_nothing(tmp_path):
    rows = [{"u": user, "k": "secret"} for user in in_every_case(str(ID))]
    rows += [{"u": f"other {n}", "k": "common"} for n in CROWD]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "in.parquet")
    assert call(rows) == transform(rows, num_shards=7) == ["common"]
    assert command(tmp_path / "in.parquet", tmp_path, "--num-shards=7") == ["common"]


def test_a_uuid_as_text_and_as_bytes_in_two_files_is_one_user(tmp_path):
    people = [uuid.uuid5(ID, str(n)) for n in range(100)]
    saved(tmp_path, "in/a.csv", "u,k\n" + "".join(f"{person},a\n" for person in people))
    users = pa.array([person.bytes for person in people], pa.binary(16))
    pq.write_table(pa.table({"u": users, "k": ["a"] * 100}), tmp_path / "in/b.parquet")
    assert command(tmp_path / "in", tmp_path, "--min-users=101") == []
    assert command(tmp_path / "in", tmp_path, "--min-users=50") == ["a"]


def test_bounding_gives_one_spelling_that_went_in_and_one_cap_a_person():
    spellings = in_every_case(str(ID))[1:]
    rows = [(user, key) for key, user in enumerate(spellings)] + [(str(TEXT_ID).upper(), 0)]
    found = collect(lambda p: elements_in(p, rows) | bp.BoundContributions(3, num_shards=5))
    assert sorted(user for user, _ in found) == sorted([min(spellings)] * 3 + [str(TEXT_ID).upper()])


@given(
    st.lists(st.tuples(st.sampled_from([7, "7", "07", 8, "8.0", 9]), st.integers(0, 9)), min_size=1),
    st.integers(1, 5),
)
def test_merging_does_not_depend_on_batches(rows, batch_rows):
    def contents(named):
        held = named.pairs()
        return list(zip(decoded(held.users), decoded(held.keys), held.repeats.tolist(), strict=True))

    retention, secret = Retention(2, repeats=True), Secret.draw(0)
    batches = [
        b for i in range(0, len(rows), batch_rows) for b in batches_of(rows[i : i + batch_rows], PAIRS)
    ]
    pieces = [piece for batch in batches for _, piece in split_by_user(batch, 1, retention, secret)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_GATHER_ROWS", 3)
        merged = blocks.gather(pieces, retention, secret)
    assert contents(merged) == contents(named_block(rows, retention))
    assert len(merged.user_names) == len({int(float(user)) for user, _ in rows})
    assert merged.block.sizes.max() <= 2


@pytest.mark.parametrize(
    "rounded",
    [
        "1.2345678901234568e+16",
        "1.23457E+11",
        "1,23457E+11",
        "1E+15",
        "1.23E+10",
        "1.23457e+06",
        "12345678901234568.0",
    ],
)
def test_an_id_that_its_writer_rounded_is_refused(tmp_path, rounded):
    message = refusal(saved(tmp_path, "in.csv", f"user;key\n1;a\n{rounded};b\n"))
    assert "line 3: the user is a number that its writer has rounded" in message
    assert rounded not in message
    with pytest.raises(bp.InputError, match="rounded"):
        call([{"u": ("org", rounded), "k": "a"}])


def test_a_rounded_json_number_is_refused(tmp_path):
    assert "line 1: the user is a number that" in refusal(
        saved(tmp_path, "in.jsonl", '{"user": 1.23457E+11, "key": 1}')
    )


@pytest.mark.parametrize(
    "data",
    [pa.table({"u": pa.array([2.0**24], pa.float32()), "k": [1]}), [{"u": np.float32(2**24), "k": 1}]],
)
def test_a_narrow_float_is_refused_from_where_it_loses_ids(data):
    with pytest.raises(bp.InputError, match="too large to be exact"):
        call(data)


def test_objects_are_users_by_value_and_never_by_address():
    for frame in (pl.DataFrame, pd.DataFrame):
        assert call(frame({"u": [uuid.UUID(int=5) for _ in CROWD], "k": ["secret"] * len(CROWD)})) == []
        assert call(frame({"u": [uuid.UUID(int=n) for n in CROWD], "k": ["a"] * len(CROWD)})) == ["a"]
        with pytest.raises(bp.InputError, match="a user has the type object"):
            call(frame({"u": [object()], "k": ["a"]}))


@pytest.mark.parametrize("column", ["name", "size", "index", "values"])
def test_a_series_is_read_by_its_labels_and_never_by_its_attributes(column):
    frame = pd.DataFrame({column: ["ann"] * 99 + list(CROWD), "k": ["secret"] * 99 + ["a"] * len(CROWD)})
    assert call((row for _, row in frame.iterrows()), user=column) == ["a"]
    with pytest.raises(bp.InputError, match=f"type Series has no field '{column}'"):
        call((row for _, row in frame[["k"]].iterrows()), user=column)


def test_users_whose_fields_come_in_two_orders_are_refused():
    one, other = namedtuple("User", "org id"), namedtuple("User", "id org")
    with pytest.raises(bp.InputError, match="users are records that differ"):
        call([{"u": one("x", 1), "k": 1}, {"u": other(1, "x"), "k": 1}], drop_bad_rows=True)
