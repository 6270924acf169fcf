"""A numba dispatcher that makes machine code only for the functions that Python calls.

numba optimises every function with all that it calls, and makes machine code for it. A helper
five calls deep is then compiled six times. Here a function that compiled code calls stays as
LLVM source, and is optimised once, inside the function that Python called.
"""

import gc
from collections.abc import Callable
from typing import Any

import numba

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
