"""How this package compiles a function, and where it keeps the result."""

import dis
import gc
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

# A numba dispatcher that makes machine code only for the functions that Python calls.
#
# numba optimises every function with all that it calls, and makes machine code for it. A helper
# five calls deep is then compiled six times. Here a function that compiled code calls stays as
# LLVM source, and is optimised once, inside the function that Python called.

# The releases whose private parts this file was tested with. Others compile in numba's own way,
# which gives the same results after a longer wait.
TESTED = {(0, 68)}


def jit(function: Callable[..., Any], options: dict[str, Any], cache: bool) -> Any:
    """As ``numba.njit``."""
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
        """A function and its callees, neither optimised together nor made into machine code."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class _Dispatcher(registry.CPUDispatcher):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self._sources: dict[tuple[Any, ...], Any] = {}

        def compile(self, sig: Any) -> Any:
            """Collections of garbage would walk all of PyMC's objects, for a tenth of the time."""
            collects = gc.isenabled()
            gc.disable()
            try:
                return super().compile(sig)
            finally:
                if collects:
                    gc.enable()

        def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
            """numba asks this when it meets a call in compiled code."""
            signature, args = self._compiler.fold_argument_types(args, kws)
            args = tuple(map(unliteral, args))  # Otherwise each constant compiles a copy.
            if args not in self._sources:
                self._sources[args] = self._compile_source(args)
            name, found = self.py_func.__name__, [self._sources[args].signature]
            return typing.make_concrete_template(name, name, found), signature, args, {}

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


# How this package compiles a function, and where it keeps the result.

_OPTIONS = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "nsz", "contract"},
}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from pymc_cloglog\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing.

    It then needs no reference counts, which would cost more than a pass over a small table.
    Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    """
    # A call would pass every field of every array in a record, so helpers are inlined. A `for`
    # loop is left to the compiler: inlined before it is simplified, it may not vectorise.
    loops = any(step.opname == "FOR_ITER" for step in dis.get_instructions(function))
    options = _OPTIONS | {"forceinline": not loops}
    folder = cache_folder(Path(function.__code__.co_filename))
    if folder is None:
        return jit(function, options, cache=False)
    # numba reads this setting only while it decorates a function, so other code never sees it.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return jit(function, options, cache=True)
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def cache_folder(source: Path) -> Path | None:
    """A writable folder for a file's compiled code, named by a digest of all that it imports.

    numba trusts its cache while a function's own file is unchanged, though the compiled code
    also holds functions, constants and records from other files.
    """
    if not source.is_file():
        return None
    texts = sorted(_text(path) for path in _with_imports(source))
    name = f"{source.stem}-{hashlib.sha256(b''.join(texts)).hexdigest()[:16]}"
    bases = numba.config.CACHE_DIR, _PACKAGE / "__pycache__", _users_cache()
    return next((Path(base, name) for base in bases if base and _can_write(Path(base, name))), None)


def _users_cache() -> Path:
    return platformdirs.user_cache_path("pymc_cloglog", appauthor=False)


def _can_write(folder: Path) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _with_imports(source: Path) -> set[Path]:
    found, waiting = set(), [source]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imports(path)
    return found


@cache
def _imports(source: Path) -> list[Path]:
    """The files of this package that ``source`` imports from."""
    files = []
    for module, names in _IMPORT.findall(_text(source)):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        files += [path.with_suffix(".py"), path / "__init__.py"]
        files += [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return [file for file in files if file.is_file()]


@cache
def _text(source: Path) -> bytes:
    return source.read_bytes()
