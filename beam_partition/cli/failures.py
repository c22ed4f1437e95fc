"""From an exception to a one-line message and an exit code.

An error from Beam or a library may quote the private data. So a message is shown only if it is known to be
safe, and otherwise only the error's type is.
"""

from __future__ import annotations

import re

from beam_partition.errors import InputError, OverspendError

# Exit codes, as docs/cli.md lists them.
FAILED = 1
USAGE = 2
INTERRUPTED = 130

# What Beam appends to the message of an error in a step.
_STEP = re.compile(r"\s*\[while running '.*", re.DOTALL)
# The library's messages name its Python arguments, which the command's user knows as flags.
_ARGUMENT = re.compile(
    r"(?<![-'/\w])(max_partitions_per_user|min_users|num_shards|insecure_seed|count_share)\b"
    r"|^(rounds|rho)(?= must| is| and)"  # Elsewhere in a message, these are ordinary words.
)
# A worker in another process sends its traceback as text. These errors name places, never values.
_FROM_WORKER = re.compile(
    r"\b(?:InputError|SchemaError|FileExistsError|FileNotFoundError|PermissionError|IsADirectoryError|OSError"
    r"|ImportError|ModuleNotFoundError|BeamIOError|S3ClientError"
    r"|google\.(?:api_core|auth)\.exceptions\.\w+): (.+)"
)
# The name of an exception's type, at the start of a line of a traceback.
_ANY_ERROR = re.compile(r"^(?:[\w.]+\.)?(\w+(?:Error|Exception))\b", re.MULTILINE)
# Dataflow's own words, on quotas, permissions or workers that did not start.
_FROM_DATAFLOW = re.compile(
    r"\ADataflow pipeline failed\. State: \w+, Error:\n"
    r"((?:Workflow failed|Startup of the worker pool|The Dataflow job appears to be stuck).*)",
    re.DOTALL,
)
# Once a step has run, those words may quote a worker, and so the data.
_AFTER_A_STEP = re.compile(r"\b[SF]\d+:|work item|Root cause|Traceback|\w(?:Error|Exception)\b")
_LOST_WORKER = re.compile(r"lost contact with the service|Timed out waiting for an update from the worker")
# Java's own error. A Python worker's traceback might only be quoting a row with these words.
_JAVA_STACK_OVERFLOW = re.compile(r"\A(?!.*Traceback).*\bjava\.lang\.StackOverflowError", re.DOTALL)
_REMARK = "beam_partition_remark"  # The attribute of an error that `add_remark` sets.
_MAX_CHARACTERS = 1000  # Of a message. A round figure: room for a cause, but not for a runner's whole log.


class OptionError(ValueError):
    """An option that the runner would drop or misread."""


class JobError(Exception):
    """A job that was started, and failed because of `__cause__`. The message, if any, says which job."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM during a job on a cluster. The message says what became of the job."""


def add_remark(error: BaseException, remark: str) -> None:
    """Have `describe` end this error's message with the remark."""
    vars(error)[_REMARK] = remark


def describe(error: BaseException) -> tuple[str, int]:
    """The message to show for this error, and the exit code."""
    message, code = _message_and_code(error)
    # An interrupt that Beam has wrapped is raised anew, with the first error as its cause.
    remark = getattr(error, _REMARK, None) or getattr(error.__cause__, _REMARK, None)
    return f"{message.removesuffix('.')}. {remark}" if remark else message, code


def _message_and_code(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return f"interrupted; {error}" if isinstance(error, Interrupted) else "interrupted", INTERRUPTED
    if isinstance(error, JobError):
        # The job's id comes first, so that it survives if the message is cut short.
        parts = str(error), _cause(error.__cause__) if error.__cause__ else ""
        return _error_line(": ".join(filter(None, parts))), FAILED
    if isinstance(error, ValueError | ImportError) and not isinstance(error, InputError):
        return _error_line(str(error)), USAGE
    return _error_line(_cause(error)), FAILED


def _cause(error: BaseException) -> str:
    """As much of the error as can be shown without quoting the data."""
    if isinstance(error, InputError | OSError | OverspendError):
        return str(error)
    messages: list[str] = _FROM_WORKER.findall(f"{type(error).__module__}.{type(error).__name__}: {error}")
    if messages:
        return messages[-1].split("\\n")[0]
    if (found := _FROM_DATAFLOW.match(str(error))) and not _AFTER_A_STEP.search(found[1]):
        return " ".join(found[1].split())
    # The message of an error that is not ours may quote the data, so only its type is shown.
    kinds = _ANY_ERROR.findall(str(error))
    kind = kinds[-1] if kinds else type(error).__name__
    if isinstance(error, MemoryError) or kind.endswith("MemoryError"):
        return (
            "out of memory; with no --runner, DirectRunner or PrismRunner the whole job must fit on this "
            "machine, and with --runner FlinkRunner or DataflowRunner each worker holds only a part of it"
        )
    if not kinds and _LOST_WORKER.search(str(error)):
        return "a worker stopped answering, as one does when it runs out of memory"
    if _JAVA_STACK_OVERFLOW.match(str(error)):
        return (
            "Java ran out of stack (StackOverflowError), as Flink 1.20 does on a job with many steps; start "
            "Beam's job server with java -Xss16m, and set Flink's env.java.opts.jobmanager to -Xss16m"
        )
    return f"the run failed with {kind}; --verbose shows the details"


def _error_line(message: str) -> str:
    """The message as one printable line, with flags in place of the library's arguments."""
    message = _ARGUMENT.sub(lambda match: "--" + match[0].replace("_", "-"), _STEP.sub("", message))
    message = message.replace('of the strategy "auto"', "of --strategy auto")
    line = "".join(character if character.isprintable() else " " for character in message.strip())
    return f"error: {line[:_MAX_CHARACTERS]}"
