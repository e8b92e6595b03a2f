"""How the kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import gc
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

# No reference counting, since nothing allocates; and none of the fast-math flags that assume away NaN.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
# The kernel compiles their constants and records in.
_SHARED = ("problem/water_filling.py", "problem/outcome.py", "problem/schedule.py", "core/utility.py")
_lock = threading.Lock()
_variants: dict[Any, dict[Any, Any]] = {}


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


class _Unbuilt(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, and so is optimised and assembled only there."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                function.add_function_attribute("nounwind")

    def add_ir_module(self, module: Any) -> None:
        self.add_llvm_module(llvm.parse_assembly(str(module)))  # the whole is verified later

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Unbuilt):
    """A kernel and all that it calls, optimised in one go. Its loops are vectorised by hand."""

    def add_linking_library(self, library: Any) -> None:
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for other in library._linking_libraries if isinstance(library, _Unbuilt) else ():
                self.add_linking_library(other)

    finalize = codegen.JITCodeLibrary.finalize

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # Unpacking the arguments is a third of the code, and runs once for each call.
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Lean(compiler.Compiler):
    """Numba's pipeline without the passes for closures and inlining, which routines never need."""

    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [each for each in manager.passes if "inline" not in each[0].name().lower()]
        manager.finalize()
        return [manager]


class _Pipeline(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *args: Any) -> None:
        library = _Whole(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *args)


def routine(function: F) -> F:
    """Make a function callable from kernel code.

    `numba.njit` would serve, but it builds machine code for a function again in each of its callers,
    and in theirs, which doubles the compile time.
    """
    compiled: dict[tuple[Any, ...], Any] = {}
    variants = _variants[function] = {}

    class Typer(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
            args = tuple(types.unliteral(arg) for arg in args)
            if args not in compiled:
                flags, target = compiler.Flags(), cpu_target.target_context
                cpu_target.options.parse_as_flags(flags, _OPTIONS)
                flags.no_compile = flags.no_cpython_wrapper = True
                flags.enable_ssa = False
                library = _Unbuilt(target.codegen(), function.__name__)
                chosen = variants.get(getattr(args[0], "record_class", None), function)
                compiled[args] = compiler.compile_extra(
                    self.context, target, chosen, args, None, flags, {}, library=library, pipeline_class=_Lean
                )
            return templates.signature(compiled[args].signature.return_type, *args)

    templates.infer_global(function, types.Function(Typer))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = compiled[signature.args]
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, result.signature, args)

    return function


def variant(general: Callable[..., Any], record_class: type) -> Callable[[F], F]:
    """Compile this function in place of the routine `general` where its first argument is such a record."""

    def register(function: F) -> F:
        _variants[general][record_class] = function
        return function

    return register


class Kernel:
    """A function that Python calls: compiled once for each kind of problem, then read from disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba watches only the file of the function itself, so the name carries all the others.
        function.__qualname__ += f"_{_source_digest()}"
        self._dispatcher = numba.njit(**_OPTIONS, pipeline_class=_Pipeline)(function)
        self._ready: dict[str, Callable[..., Any]] = {}
        _enable_cache(self._dispatcher)
        _load_directly(self._dispatcher._cache)

    def is_ready(self, kind: str) -> bool:
        """Whether this process has compiled or loaded it for `kind`."""
        return kind in self._ready

    def __call__(self, kind: str, *args: Any) -> None:
        """Run it. The types of `args` must depend on `kind` alone, since nothing checks them again."""
        if kind not in self._ready:
            with _lock:
                self._ready[kind] = self._compile(kind, args)
        self._ready[kind](*args)

    def _compile(self, kind: str, args: tuple[Any, ...]) -> Callable[..., Any]:
        dispatcher = self._dispatcher

        class Notice(numba.core.event.Listener):
            def on_start(self, event: Any) -> None:
                if event.data["dispatcher"] is dispatcher:
                    message = f"risbf: compiling the kernel for {kind}, once (10 to 15 s)"
                    print(message, file=sys.stderr, flush=True)

            def on_end(self, event: Any) -> None:
                pass

        signature = tuple(numba.typeof(arg) for arg in args)
        with numba.core.event.install_listener("numba:compile", Notice()):
            # The compiler makes millions of objects, and each collection would walk torch's too.
            collects = gc.isenabled()
            gc.disable()
            try:
                dispatcher.compile(signature)
            except OSError:
                # A full disk loses the cache, not the kernel.
                if signature not in dispatcher.overloads:
                    raise
            finally:
                if collects:
                    gc.enable()
        return dispatcher.overloads[signature].entry_point


def _source_digest() -> str:
    here = Path(__file__).parents[1]
    sources = [*sorted(here.rglob("*.py")), *(here.parent / name for name in _SHARED)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _load_directly(cache: Any) -> None:
    """Before it reads a cache, Numba imports its whole library, and SciPy's. The kernels call neither."""

    def load(signature: Any, context: Any) -> Any:
        try:
            loaded = cache._load_overload(signature, context)
            # Numba numbers its files without a lock, so an index may name the file of another kernel.
            return loaded if loaded is None or loaded.signature.args == tuple(signature) else None
        except Exception:  # a cut file raises whatever unpickling it does
            with contextlib.suppress(OSError):
                cache.flush()  # or saving would read the same index again

    if hasattr(cache, "_load_overload"):
        cache.load_overload = load


def _enable_cache(dispatcher: Any) -> None:
    """Cache where Numba would (beside the source, else in the home folder), else in a private folder."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        if not hasattr(os, "getuid"):
            return
        folder, before = Path(tempfile.gettempdir()) / f"risbf-cache-{os.getuid()}", numba.config.CACHE_DIR
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            # The cache is executable code: never read one that someone else could have written.
            if folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o077:
                numba.config.CACHE_DIR = str(folder)
                dispatcher.enable_caching()
        except (OSError, RuntimeError):
            pass
        finally:
            numba.config.CACHE_DIR = before
