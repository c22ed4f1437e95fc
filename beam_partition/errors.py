"""The errors that a caller can fix, and the warning for input that is in doubt."""

import warnings


class InputError(ValueError):
    """The data cannot be read, or passes a limit. A bad argument raises a plain `ValueError` instead.

    The message names the place and the cause, but never quotes a value from the data, since logs are not
    private. That a job failed still shows that some row was bad: `drop_bad_rows=True` skips such rows.

    Example:
        >>> import beam_partition as bp
        >>> bp.select_partitions([(None, "weather")], epsilon=1.0, delta=1e-5)
        Traceback (most recent call last):
        beam_partition.errors.InputError: a row has no user: ...
    """


class SchemaError(InputError):
    """The data's container, column names or column types are wrong, whatever its rows hold."""


class InputWarning(UserWarning):
    """The input can be read, but perhaps not as it was meant.

    It depends only on what is public, such as schemas and known keys, and never on a row of the data.

    Example:
        >>> import warnings
        >>> import beam_partition as bp
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", bp.InputWarning)
        ...     bp.select_partitions([], epsilon=1.0, delta=1e-5, known_keys=["Oslo", "Total"])
        Traceback (most recent call last):
        beam_partition.errors.InputWarning: known_keys, item 2: the key looks like a total row, ...
    """


def warn(message: str) -> None:
    """Gives an InputWarning. The command shows each on a line of its own."""
    warnings.warn(message, InputWarning, stacklevel=2)


class OverspendError(ArithmeticError):
    """A strategy's plan costs more than its budget, which is a fault in its recipe. No data has been read."""
