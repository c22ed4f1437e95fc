"""Copy the keys that enough users share from one BigQuery table to a new one.

    python pipelines/bigquery_to_bigquery.py --input shop.searches --user user_id --key country query \\
        --epsilon 1 --delta 1e-9 --output shop.public_searches [Beam options]

It builds no SQL: table and column names are passed straight to BigQuery's APIs.
"""

from __future__ import annotations

import argparse
import base64
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.gcp import bigquery_tools
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions

import beam_partition as bp

# The BigQuery types that a user or key column may have.
TYPES = "STRING BYTES INTEGER FLOAT NUMERIC BIGNUMERIC BOOLEAN DATE DATETIME TIMESTAMP".split()  # noqa: SIM905


class Table(NamedTuple):
    project: str
    dataset: str
    name: str

    def __str__(self) -> str:
        return f"{self.project}:{self.dataset}.{self.name}"


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--input", required=True, metavar="[PROJECT:]DATASET.TABLE")
    parser.add_argument("--output", required=True, metavar="[PROJECT:]DATASET.TABLE")
    parser.add_argument("--user", required=True, metavar="COL")
    parser.add_argument("--key", required=True, nargs="+", metavar="COL")
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    parser.add_argument("--drop-missing-users", action="store_true")
    args, beam_flags = parser.parse_known_args(argv)
    options = PipelineOptions(beam_flags)

    source, target = (locate(table, options) for table in (args.input, args.output))
    client = bigquery_tools.BigQueryWrapper.from_pipeline_options(options)
    user, *keys = find_columns(client.get_table(*source).schema, [args.user, *args.key])
    names = [key["name"] for key in keys]
    with beam.Pipeline(options=options) as pipeline:
        rows = (
            pipeline
            | read(source, [user["name"], *names], options)
            | bp.SelectPartitions(
                args.epsilon,
                args.delta,
                user=user["name"],
                key=names,
                drop_missing_users=args.drop_missing_users,
            )
            | beam.Map(to_row, names)
        )
        # A load job shows its rows all at once, and WRITE_EMPTY keeps an earlier release from being lost.
        rows | beam.io.WriteToBigQuery(
            str(target), schema={"fields": keys}, method="FILE_LOADS", write_disposition="WRITE_EMPTY"
        )
        rows | beam.combiners.Count.Globally() | beam.Map(create_if_no_rows, target, keys, options)


def locate(table: str, options: PipelineOptions) -> Table:
    """The table that [PROJECT:]DATASET.TABLE names. By default it is in the job's project."""
    reference = bigquery_tools.parse_table_reference(table)
    project = reference.projectId or options.view_as(GoogleCloudOptions).project
    if not project:
        raise ValueError(f"give --project, or name the table as PROJECT:{table}")
    return Table(project, reference.datasetId, reference.tableId)


def read(table: Table, columns: list[str], options: PipelineOptions) -> beam.PTransform:
    if options.view_as(GoogleCloudOptions).project in (table.project, None):
        return beam.io.ReadFromBigQuery(table=str(table), method="DIRECT_READ", selected_fields=columns)
    # Beam opens a direct read's session in the table's project, which a mere reader of the table may not do.
    # An export runs in the job's project, at the price of a temporary copy of every column.
    return beam.io.ReadFromBigQuery(table=str(table), method="EXPORT")


def create_if_no_rows(
    count: int, table: Table, fields: list[dict[str, str]], options: PipelineOptions
) -> None:
    """Make an empty table if no key was released, or fail if the table has rows already.

    With no rows Beam starts no load job, and so would do neither.
    """
    if count == 0:
        schema = bigquery_tools.get_bq_tableschema({"fields": fields})
        client = bigquery_tools.BigQueryWrapper.from_pipeline_options(options)
        client.get_or_create_table(*table, schema, "CREATE_IF_NEEDED", "WRITE_EMPTY")


def find_columns(schema: Any, names: Sequence[str]) -> list[dict[str, str]]:
    """The name and type of each column. BigQuery ignores the case of a name."""
    fields = {field.name.lower(): field for field in schema.fields}
    if len({name.lower() for name in names}) < len(names):
        raise ValueError("--user and --key must name different columns")
    columns = []
    for name in names:
        field = fields.get(name.lower())
        if field is None:
            raise ValueError(f"the input table has no column {name!r}")
        if field.type not in TYPES or field.mode == "REPEATED":
            raise ValueError(
                f"the column {name!r} must hold single values of a type among {', '.join(TYPES)}"
            )
        columns.append({"name": field.name, "type": field.type, "mode": "NULLABLE"})
    return columns


def to_row(key: tuple[Any, ...], names: Sequence[str]) -> dict[str, Any]:
    return {name: as_json(value) for name, value in zip(names, key, strict=True)}


def as_json(value: Any) -> Any:
    """Spell the values that JSON lacks as BigQuery's loader reads them."""
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


if __name__ == "__main__":
    main(sys.argv[1:])
