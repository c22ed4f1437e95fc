"""Getting Prism ready, so that neither its download nor a long job ends in a hang or a timeout."""

from __future__ import annotations

import contextlib
import os
import socket
import zipfile
from http.client import HTTPException

from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions, PrismRunnerOptions

# A round figure: the longest silence of a download. Beam itself would wait for ever on a closed network.
DOWNLOAD_TIMEOUT_SECONDS = 10.0
_YEAR_SECONDS = 365 * 24 * 3600  # Stands for no deadline, which Beam's option cannot express.


def prepare(options: PipelineOptions) -> None:
    """Set the options for a Prism that Beam is to start. One at --job_endpoint is running already."""
    portable = options.view_as(PortableOptions)
    if portable.job_endpoint:
        return
    # `_fetch` calls Beam's internals. If a release has changed them, Beam fetches Prism in its own way.
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        options.view_as(PrismRunnerOptions).prism_location = _fetch(options)
    # Beam also puts this deadline on Prism's reports of the job, which would end any longer job.
    if "job_server_timeout" not in options.get_all_options(drop_default=True, retain_unknown_options=True):
        portable.job_server_timeout = _YEAR_SECONDS


def _fetch(options: PipelineOptions) -> str:
    """The path of Prism, found or downloaded as Beam would, but with a timeout on the network."""
    from apache_beam.runners.portability.prism_runner import PrismJobServer

    timeout_before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT_SECONDS)
    try:
        command, _ = PrismJobServer(options).subprocess_cmd_and_endpoint()
        binary: str = command[0]
        if binary.endswith(".zip"):
            # Beam mistakes a truncated download for the program itself, and would keep it in its cache.
            if os.path.dirname(binary) == PrismJobServer.BIN_CACHE:
                os.remove(binary)
            raise zipfile.BadZipFile(binary)
    except (OSError, RuntimeError, ValueError, KeyError, HTTPException, zipfile.BadZipFile) as error:
        raise OSError(
            "Prism could not be found or downloaded; give its path with --prism_location, "
            "or leave out --runner to run in this process"
        ) from error
    finally:
        socket.setdefaulttimeout(timeout_before)
    return os.path.abspath(binary)  # A bare name would be looked for on the PATH.
