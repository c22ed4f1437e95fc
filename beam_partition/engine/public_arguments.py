"""The keyword arguments that the public functions and transforms share: each one's type, default and help.

`takes` in signatures.py puts a group of them into a signature and a docstring. Type checkers read the same
groups through `Unpack`.
"""

from typing import Annotated, Any, TypedDict

from beam_partition.inputs.names.key_types import KeyTypeArgument
from beam_partition.inputs.row_format import KeySelector, Selector
from beam_partition.inputs.text.options import NgramsArgument
from beam_partition.privacy.budgets.shares import BudgetArgument
from beam_partition.signatures import About


class Reading(TypedDict, total=False):
    """How rows become (user, key) pairs."""

    user: Annotated[
        Selector | None,
        About(
            "Who a row belongs to: a field name, a list of names or a function of the row. Leave out both"
            " `user` and `key` if the rows are (user, key) pairs, or have fields with those two names.",
        ),
    ]
    key: Annotated[
        KeySelector | None,
        About(
            "A row's key: a field name, a list of names, which gives tuples, or a function of the row. "
            "With `rollup(...)` or `key_sets(...)`, a row has one key for each set of columns.",
        ),
    ]
    text: Annotated[
        Selector | None,
        About(
            "In place of `key`: a field name, or a function that gives a text. Its words are the keys.",
        ),
    ]
    tokenizer: Annotated[
        str | None,
        About(
            'How `text` is split into words. "words", the default, drops punctuation and ignores case. '
            '"whitespace" only splits at spaces.',
        ),
    ]
    ngrams: Annotated[
        NgramsArgument,
        About(
            "How many consecutive words make a key: a number, by default 1, or a range such as (1, 3).",
        ),
    ]
    key_type: Annotated[
        KeyTypeArgument,
        About(
            "A type such as `str` or `int` to convert keys to, or a tuple with a type for each part of "
            'the key. By default keys keep their types, so 7 and "7" are two keys.',
        ),
    ]
    explode: Annotated[
        bool,
        About(
            "Make each item of a list a key. Otherwise a whole list is one key, a tuple.",
            default=False,
        ),
    ]
    drop_missing_users: Annotated[
        bool,
        About(
            "Drop rows whose user is null or blank. Otherwise they are an error.",
            default=False,
        ),
    ]
    drop_bad_rows: Annotated[
        bool,
        About(
            "Drop rows with no user, and also rows whose user or key cannot be read.",
            default=False,
        ),
    ]


class Seeding(TypedDict, total=False):
    """The argument that makes a run repeatable."""

    insecure_seed: Annotated[
        int | None,
        About(
            "Fix all random draws, for tests. The output is then not private, and nor is anything that is"
            " made from it.",
        ),
    ]


class Releasing(Reading, Seeding, total=False):
    """What selecting keys and counting their users have in common."""

    budget: Annotated[
        BudgetArgument,
        About(
            "In place of `epsilon` and `delta`: a `ZcdpBudget`, a `RenyiBudget`, a "
            "`SharedBudget.share(...)` or a `PeriodicBudget.period(...)`.",
        ),
    ]
    rounds: Annotated[
        int | None,
        About(
            'The most passes over the data that the strategy "auto" may make, from 1 to 64, and 12 by '
            "default. More passes tend to release more keys.",
        ),
    ]
    min_users: Annotated[
        int,
        About(
            "Never release a key that has fewer users than this, unless it is a known key.",
            default=1,
        ),
    ]
    known_keys: Annotated[
        Any,
        About(
            "Keys that are already public, such as an earlier output: an iterable, a table or, in a "
            "pipeline, a PCollection. They are always released and get no protection, so never take them "
            "from the private data. Users' limited contributions then go only to their other keys, so more "
            "new keys are released. Unless you give `key_type`, the run ends with an error if it releases a "
            "key of a type that no known key has.",
        ),
    ]
    estimate_coverage: Annotated[
        bool,
        About(
            "Spend a little of the budget to estimate what share of the distinct (user, key) pairs have a"
            " released key. The estimate is in the `summary`.",
            default=False,
        ),
    ]


class Selecting(Releasing, total=False):
    """The arguments of `select_partitions`."""

    strategy: Annotated[
        str,
        About(
            'The method of choosing keys: one of `STRATEGIES`. "auto" adapts to the data, and needs no '
            "tuning.",
            default="auto",
        ),
    ]
    max_partitions_per_user: Annotated[
        int | None,
        About(
            "The most distinct keys that one user may contribute to, from 1 to 100,000. "
            "A user with more keeps a random sample of them. "
            'Each strategy has its own default, and "auto" may choose a lower number.',
        ),
    ]
    curve: Annotated[
        str,
        About(
            "The form of the SNAPS (Smooth Norm-Aware Partition Selection) curve, which turns the weight "
            'that users give a key into its chance of release: "continuous" or "staircase". '
            'The latter is the form in Harrison and Manurangsi\'s paper, and works with "weighted-snaps",'
            ' "sips-snaps" and "greedy-snaps".',
            default="continuous",
        ),
    ]


class Counting(Releasing, total=False):
    """The arguments of `count_partitions`."""

    strategy: Annotated[
        str | None,
        About(
            '"auto" selects keys first and then counts their users, and is the one to use. "one-pass" '
            "adds noise to every key's count and keeps the high counts, which suits only users who have "
            'one key each. The default is "one-pass", with a warning unless you give '
            "`max_partitions_per_user`. "
            'With `rollup` or `key_sets` it is "auto".',
        ),
    ]
    max_partitions_per_user: Annotated[
        int | None,
        About(
            "The most keys that one user counts toward, from 1 to 100,000. A user with more counts toward"
            ' a random sample of them. "auto" applies this limit to released keys only, and by default '
            'chooses it privately. For "one-pass" the default is 1.',
        ),
    ]
    count_share: Annotated[
        float | None,
        About(
            'The share of the budget that "auto" spends on counts, from 0.01 to 0.99. The rest goes on '
            'selecting keys. By default "auto" chooses the share.',
        ),
    ]


class Running(TypedDict, total=False):
    """How a transform treats windows, and divides its work."""

    per_window: Annotated[
        bool,
        About(
            "Accept input in fixed or sliding windows, and treat each window as a run of its own. A "
            "selection then spends the whole budget in every window. If `known_keys` is not windowed, those "
            "keys are released in each window that has enough users, and a tenth of the budget is spent "
            "on privately testing whether it has.",
            default=False,
        ),
    ]
    expected_rows: Annotated[
        int | None,
        About(
            "Roughly how many (user, key) pairs a run or a window will have, known keys included. It "
            "decides how many steps the job has, and never changes the result. If you give 8 million or "
            "fewer, one worker does all the work, and the job stops if there are really over 33 million. "
            "For billions of pairs, the hint lets the job spread its work better.",
        ),
    ]
    num_shards: Annotated[
        int | None,
        About(
            "The number of parts into which the users, and the keys, are divided. By default it follows "
            "the size of the input. It never changes the result.",
        ),
    ]


class Output(TypedDict, total=False):
    """The form in which a transform gives its keys."""

    as_rows: Annotated[
        bool,
        About(
            "Give `beam.Row`s that have the key's fields and any count, for Beam YAML, SQL and writers "
            "that need a schema.",
            default=False,
        ),
    ]


class SelectingOnBeam(Selecting, Running, Output, total=False):
    """The arguments of `SelectPartitions`."""


class CountingOnBeam(Counting, Running, Output, total=False):
    """The arguments of `CountPartitions`."""

    intervals: Annotated[
        bool,
        About(
            "Give (key, count, low, high), or rows with the further fields `low` and `high`. Those are "
            "the ends of the 95% interval from `Summary.interval`. In a row, an infinite `high` is None.",
            default=False,
        ),
    ]


class SelectingOverTime(Reading, Output, Seeding, total=False):
    """The arguments that `SelectOverTime` shares with the others."""


class PerUser(Reading, Running, Seeding, total=False):
    """The arguments of `BoundContributions` and `WeighContributions`."""
