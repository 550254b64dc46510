"""How kernels are compiled, and where the result is kept."""

import os
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"contract", "arcp", "nsz"}
# Kernels allocate nothing, so they need no reference counts, which would cost a third of their time.
_OPTIONS = {"error_model": "numpy", "fastmath": _FAST_MATH, "_nrt": False, "no_cfunc_wrapper": True}
_LOADS_WITHOUT_COMPILER = [(0, 68)]  # the versions of numba whose private cache interface `_load` was tested with


def _cache_folder() -> Path | None:
    """A writable folder named for all the sources: numba alone misses a change to a function in another file."""
    here = Path(__file__).parent
    constants = here.parent / "propagation.py", here.parent.parent / "basics" / "geodesy.py"
    kernels = [text for text in map(Path.read_bytes, sorted(here.parent.glob("*/*.py"))) if __name__.encode() in text]
    digest = zlib.crc32(b"".join([*kernels, *map(Path.read_bytes, (*here.glob("compiler.py"), *constants))]))
    given = [os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY", "XDG_CACHE_HOME")]
    for base in filter(None, [*given, os.path.expanduser("~/.cache"), here / "__pycache__"]):
        folder = Path(base, "sferic", f"{digest:08x}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


_CACHE_FOLDER = _cache_folder()


def kernel(function: Function) -> Function:
    """A function that only other kernels call. It is compiled once, not once for each constant passed to it."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel so short that a call would cost more than its body."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def summing(function: Function) -> Function:
    """A kernel whose sums may be taken in any order, so that the processor can work on several terms at once."""
    return cast(Function, register_jitable(**_OPTIONS | {"fastmath": {*_FAST_MATH, "reassoc", "nnan"}})(function))


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """As numba loads a kernel, but without first setting up its compiler, which takes half a second."""
    try:
        return cache._load_overload(signature, context)
    except OSError:
        return None


def entry(function: Function) -> Function:
    """A kernel that Python calls. It is cached with all that it calls, and releases the interpreter."""
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_CACHE_FOLDER or usual_folder)
    try:
        dispatcher = numba.njit(cache=_CACHE_FOLDER is not None, nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual_folder
    if _CACHE_FOLDER and not numba.config.DISABLE_JIT and numba.version_info.short in _LOADS_WITHOUT_COMPILER:
        dispatcher._cache.load_overload = partial(_load, dispatcher._cache)
    return cast(Function, dispatcher)


def announce_compiling(function: Callable[..., Any], notice: Callable[[str], None]) -> None:
    """Say so if the first call of this entry is going to compile."""
    dispatcher = cast(Any, function)
    if numba.config.DISABLE_JIT or dispatcher.signatures:
        return
    if _CACHE_FOLDER is None:
        notice("compiling the locator; set NUMBA_CACHE_DIR to a writable folder to do so only once")
    elif not any(Path(dispatcher.stats.cache_path).glob(f"*.{function.__name__}-*.nbi")):
        notice("compiling the locator for this machine; this happens once and can take a minute")
