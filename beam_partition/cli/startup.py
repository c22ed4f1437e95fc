"""Tuning the command's process for speed: its imports, which outlast most small jobs, and its allocator."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import importlib.util
import os
import sys
from collections.abc import Iterator

# The parameters of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_MAX = -4
# Round figures, which trade peak memory against page faults.
_SPARE_BYTES = 256 << 20  # Freed memory that is kept for reuse, rather than given back to the system.
_GROWTH_BYTES = 64 << 20  # Extra memory that is taken whenever the heap grows.

_is_the_command = False


def own_the_process() -> None:
    """Make settings that affect the whole process. Call it only if that runs nothing but the command."""
    global _is_the_command
    _is_the_command = True
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        # By default each large array gets fresh pages, and faulting them in takes a quarter of a job.
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_MAX, 0)
            mallopt(_M_TRIM_THRESHOLD, _SPARE_BYTES)
            mallopt(_M_TOP_PAD, _GROWTH_BYTES)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Speed up the imports in the block: the garbage collector never scans the objects that they make."""
    enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        if _is_the_command:
            _defer_numpys_tools()
        with _without_pandas() if _is_the_command else contextlib.nullcontext():
            yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if enabled:
            gc.enable()


def _defer_numpys_tools() -> None:
    """SciPy imports all of NumPy's modules. Two are slow and go unused, so they load only on first use."""
    import numpy

    for name in ("f2py", "testing"):
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)


class _NoPandas:
    """An import hook under which pandas seems not to be installed."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


@contextlib.contextmanager
def _without_pandas() -> Iterator[None]:
    """Beam and Arrow load pandas if they find it, and the command has no use for it. Later imports work."""
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        yield
        if arrow := sys.modules.get("pyarrow"):
            arrow.array([])  # Arrow looks for it once, on first use.
    finally:
        sys.meta_path.remove(finder)
