"""The decorator `kernel`, which compiles a function with numba and caches the result on disk."""

import dis
import gc
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

# `_Dispatcher` uses private parts of numba, and was tested with these releases. Any other release
# compiles in numba's own way, which gives the same results after a longer wait.
TESTED = {(0, 68)}

_OPTIONS = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "nsz", "contract"},
}
_PACKAGE = Path(__file__).parents[1]
# A cache folder's name is this prefix and then this many hexadecimal digits.
_PREFIX, _DIGITS = "pymc_cloglog-", 16
# Several installed versions may share a place for their caches, so this many folders are kept.
_FOLDERS_KEPT = 5


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates no arrays.

    Such a function needs no reference counts, which would cost more than a pass over a few rows.
    The compiler may reorder sums, so that they vectorise. NaN and infinity keep their meaning.
    """
    # A call passes every field of every array in a record, which is slow, so helpers are inlined.
    # A function with a `for` loop is left to the compiler, because a loop that is inlined before it
    # is simplified may not vectorise.
    loops = any(step.opname == "FOR_ITER" for step in dis.get_instructions(function))
    options = _OPTIONS | {"forceinline": not loops}
    folder = cache_folder() if os.path.isfile(function.__code__.co_filename) else None
    if folder is None:
        return jit(function, options, cache=False)
    # numba reads this setting only while it decorates a function, so other code never sees it.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return jit(function, options, cache=True)
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def cache_folder() -> Path | None:
    """Return a writable folder for compiled code, or None if there is none.

    numba trusts its cache for as long as a function's own file is unchanged, but the compiled code
    also holds functions and constants from other files. So the folder is named by a hash of all the
    package's sources, and any edit starts a new one.
    """
    # An editor's lock file may be a broken link whose name ends in ".py".
    sources = b"".join(p.read_bytes() for p in sorted(_PACKAGE.rglob("*.py")) if p.is_file())
    name = _PREFIX + hashlib.sha256(sources).hexdigest()[:_DIGITS]
    for base in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", _users_cache()):
        if base and _can_write(Path(base, name)):
            _remove_stale_folders(Path(base, name))
            return Path(base, name)
    return None


def _users_cache() -> Path:
    return platformdirs.user_cache_path("pymc_cloglog", appauthor=False)


def _can_write(folder: Path) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _remove_stale_folders(folder: Path) -> None:
    """Mark ``folder`` as just used, and remove the least recently used of our folders beside it."""
    with suppress(OSError):  # Another process may be removing them too.
        os.utime(folder)
        others = set(folder.parent.glob(_PREFIX + "[0-9a-f]" * _DIGITS)) - {folder}
        for stale in sorted(others, key=os.path.getmtime, reverse=True)[_FOLDERS_KEPT - 1 :]:
            shutil.rmtree(stale, ignore_errors=True)


def jit(function: Callable[..., Any], options: dict[str, Any], cache: bool) -> Any:
    """Do as ``numba.njit`` does, but with the quicker `_Dispatcher` if this numba allows it."""
    if numba.version_info.short not in TESTED or numba.config.DISABLE_JIT:
        return numba.njit(function, cache=cache, **options)
    dispatcher = _Dispatcher(function, {}, options | {"nopython": True, "no_cfunc_wrapper": True})
    if cache:
        dispatcher.enable_caching()
    return dispatcher


if numba.version_info.short in TESTED:
    from numba.core import codegen, compiler, registry, typing
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.types.misc import unliteral

    class _Source(codegen.JITCodeLibrary):
        """The LLVM source of a function and its callees, left without optimising or compiling."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class _Dispatcher(registry.CPUDispatcher):
        """Makes machine code only for the functions that Python calls.

        numba optimises each function together with all that it calls, and makes machine code for
        it. A helper five calls deep is then compiled six times. Here a function that compiled code
        calls stays as LLVM source, and is optimised once, inside the function that Python called.
        """

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self._sources: dict[tuple[Any, ...], Any] = {}

        def compile(self, sig: Any) -> Any:
            """Compile with the garbage collector off.

            It would spend a tenth of the time in walking all of PyMC's objects.
            """
            collects = gc.isenabled()
            gc.disable()
            try:
                return super().compile(sig)
            finally:
                if collects:
                    gc.enable()

        def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
            """Type a call from compiled code, and compile the callee only as far as its source."""
            signature, args = self._compiler.fold_argument_types(args, kws)
            args = tuple(map(unliteral, args))  # Otherwise each constant compiles a copy.
            if args not in self._sources:
                self._sources[args] = self._compile_source(args)
            name, signatures = self.py_func.__name__, [self._sources[args].signature]
            return typing.make_concrete_template(name, name, signatures), signature, args, {}

        def get_overload(self, sig: Any) -> Any:
            return self._sources[tuple(sig)].fndesc

        @global_compiler_lock
        def _compile_source(self, args: tuple[Any, ...]) -> Any:
            flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = True
            source = _Source(self.targetctx.codegen(), self.py_func.__name__)
            contexts = self.typingctx, self.targetctx
            result = compiler.compile_extra(
                *contexts, self.py_func, args, None, flags, {}, library=source
            )
            self.targetctx.insert_user_function(result.fndesc, result.fndesc, [source])
            return result
