"""Runs the three ways to select keys, with one budget: the in-memory call, the transform and the command."""

import contextlib
import io
import json

import beam_partition as bp
from beam_partition.cli.main import main
from tests.conftest import collect
from tests.transforms.test_select import given

CROWD = range(60)  # Enough users to release a key at BUDGET. A key with one user is not released.
BUDGET = {"epsilon": 5.0, "delta": 1e-9, "insecure_seed": 1, "strategy": "weighted-gaussian"}


def call(data, user="u", key="k", **options):
    """The keys that `select_partitions` releases."""
    return bp.select_partitions(data, user=user, key=key, **BUDGET | options)


def transform(elements, user="u", key="k", **options):
    """The keys that `SelectPartitions` releases."""
    return collect(lambda p: given(p, elements) | bp.SelectPartitions(user=user, key=key, **BUDGET | options))


def run_command(source, output, *options, user="u", key=("k",), name="select"):
    """Runs the command `name`, and returns (exit code, standard error)."""
    budget = [f"--{flag}={value}" for flag, value in BUDGET.items() if name == "select" or flag != "strategy"]
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        columns = ["--user", user, *(["--key", *key] if key else [])]
        code = main([name, str(source), *columns, *budget, "--output", str(output), *options])
    return code, errors.getvalue()


def command(source, folder, *options, **columns):
    """The keys that `select` releases, read back from JSON Lines."""
    output = folder / "released" / "keys.jsonl"
    code, message = run_command(source, output, "--overwrite", *options, **columns)
    assert code == 0, message
    keys = [tuple(json.loads(line).values()) for line in output.read_text().splitlines()]
    return [key[0] if len(key) == 1 else key for key in keys]


def without_run(text):
    """A file's text without a JSON report's last field, which has the run's paths and its time."""
    return text.partition('"run": ')[0]
