"""A job from files to files: what `select` and `count` are asked to do, wherever it runs."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from beam_partition.cli.options.input_options import read_request, with_paths
from beam_partition.cli.options.parser import comma_separated
from beam_partition.engine.selection import Selection
from beam_partition.inputs.files import listing, reading, storage
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.schema import TableSchema, settle
from beam_partition.known_keys.files.known_files import KnownFiles
from beam_partition.outputs.destination import Destination
from beam_partition.outputs.writable import check_no_input_replaced
from beam_partition.privacy.budgets.shares import check_unspent

# For a high guess at the keys in a file, which only sizes the Beam graph. A round figure: sorted keys may
# be compressed to under a byte each.
_KEYS_PER_BYTE = 2


@dataclass(frozen=True)
class Outcome:
    """What is known of a job when the command ends."""

    released: int | None = None  # The number of keys. Not every runner can say.
    unfinished: str | None = None  # "Built" or "Started", for a job that was not waited for.
    summary: dict[str, Any] = field(default_factory=dict)  # As from `Summary.to_dict`.


@dataclass(frozen=True)
class Job:
    """What to read, how to select from it, and where to write."""

    request: ReadRequest
    destination: Destination
    arguments: dict[str, Any]  # The keyword arguments of SelectPartitions or CountPartitions.
    selection: Selection
    known: KnownFiles | None = None
    has_intervals: bool = False
    typed_paths: dict[str, Any] = field(default_factory=dict)  # For the report, as the caller typed them.
    # What `prepared` has seen: the inputs, the files of known keys, and how the inputs are to be read.
    files: tuple[Piece, ...] = ()
    known_files: tuple[Piece, ...] = ()
    schema: TableSchema | None = None

    @classmethod
    def of(cls, args: argparse.Namespace, arguments: dict[str, Any], is_counted: bool = False) -> Job:
        """The job that the options describe. They and the budget are checked, but no data is read."""
        request = read_request(args)
        known = _known_files(args)
        select = Selection.of_counts if is_counted else Selection.of_keys
        selection = select(**arguments, has_known_keys=known is not None, key_sets=request.key_sets)
        destination = Destination(
            storage.absolute(args.output),
            shards=args.output_shards,
            overwrite=args.overwrite,
            raw_csv=args.raw_csv,
            report_path=args.report and storage.absolute(args.report),
        )
        if (share := selection.share) and share.source.ledger:
            _check_ledger_is_spared(share.source.ledger, [*destination.written, getattr(args, "plot", None)])
            check_unspent(share)
        paths = {
            "inputs": list(request.inputs),
            "known_keys": list(comma_separated(args.known_keys)),
            "output": args.output,
        }
        return cls(request, destination, arguments, selection, known, is_counted and args.intervals, paths)

    @property
    def is_counted(self) -> bool:
        return self.selection.is_counted

    @property
    def numbers_per_key(self) -> int:
        """How many columns follow the key's: none, a count, or a count and the ends of its interval."""
        return self.is_counted + 2 * self.has_intervals

    @contextlib.contextmanager
    def prepared(self, is_local: bool, check_files: bool = True) -> Iterator[Job]:
        """The job with its inputs listed and its output checked, so that mistakes show before it starts.

        Unless `is_local`, the workers may reach files that this process cannot, and those are passed over.
        Without `check_files` no file is looked at. A copy of standard input lasts as long as the context.
        """
        with with_paths(self.request, is_local) as request:
            found: list[Piece] = []
            known_files: list[Piece] = []
            schema = None
            destination, key_names = self.destination, list(request.key_names)
            if check_files:
                with _passing_over_unreachable(is_local):
                    found = listing.list_files(request)
                    paths = [file.path for file in found]
                    if request.saved_input:  # A shell may have redirected the output file to standard input.
                        paths.append("/dev/stdin")
                    check_no_input_replaced(paths, destination.written)
                    schema = settle(found, request)
                    reading.check_first_records(found, schema)
                    request, key_names = schema.request, schema.key_schema.names
                    if self.known:
                        known_files = self.known.list(found, schema)
                        # Known keys may be an earlier output, which the new one replaces. A report must not.
                        reports = destination.written[len(destination.files) :]
                        check_no_input_replaced([file.path for file in known_files], reports)
                with _passing_over_unreachable(is_local):
                    destination = destination.sparing(
                        [file.path for file in found], request.user_names, key_names
                    )
                    destination.check()
            yield replace(
                self,
                request=request,
                destination=destination,
                files=tuple(found),
                known_files=tuple(known_files),
                schema=schema,
            )

    def expected_rows(self) -> int | None:
        """A high guess at the number of pairs and known keys, if `prepared` has seen their files."""
        if not self.files or (self.known and not self.known_files):
            return None
        shortest, longest = self.request.ngrams
        by_size = sum(file.size for file in self.files) * sum(range(shortest, longest + 1))
        pairs = max(by_size, reading.row_count(self.files, self.request) or 0)
        pairs *= len(self.request.key_sets.sets) if self.request.key_sets else 1
        return pairs + sum(file.size for file in self.known_files) * _KEYS_PER_BYTE

    def report(self) -> str:
        """The report as JSON, still without the run's estimates. Empty if --report was not given."""
        if self.destination.report_path is None:
            return ""
        report = self.selection.report(self.request.parameters() | {"per_window": False})
        return replace(report, run=self.typed_paths).to_json()


def _known_files(args: argparse.Namespace) -> KnownFiles | None:
    names = comma_separated(args.known_keys)
    # An empty name, as from an unset shell variable, would publish the files of the current folder.
    if not all(names):
        raise ValueError("--known-keys has an empty file name; leave the option out if there are none")
    return KnownFiles(tuple(map(storage.absolute, names)), args.raw_csv) if names else None


def _check_ledger_is_spared(ledger: str, outputs: list[str | None]) -> None:
    written = {storage.identity(storage.absolute(path)) for path in outputs if path}
    if storage.identity(ledger) in written:
        raise ValueError("an output would replace the ledger; write it elsewhere")


@contextlib.contextmanager
def _passing_over_unreachable(is_local: bool) -> Iterator[None]:
    """For a cluster, ignore a failure to reach files, but not a mistake found in those that were reached."""
    try:
        yield
    except Exception as error:
        if is_local or isinstance(error, ValueError | FileExistsError):
            raise
