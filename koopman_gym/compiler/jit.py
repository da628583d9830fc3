"""Compiles generated source with numba, and keeps the machine code in the cache.

numba's own cache trusts its files, and a damaged one can crash the process. So numba only ever
sees a private temporary folder; its files travel in one checksummed cache entry.
"""

import contextlib
import functools
import io
import os
import sys
import tempfile
import types
import zipfile
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from koopman_gym.compiler import locks
from koopman_gym.files import cache
from koopman_gym.interrupts import interrupts_kept

if TYPE_CHECKING:  # Kernels get these from `header`.
    Function = TypeVar("Function")

    def inner(function: Function) -> Function: ...
    def outer(function: Function) -> Function: ...


def header(*, fused: bool) -> str:
    """The opening of a kernel's source. `inner` marks helpers, `outer` what Python calls."""
    fastmath = {"contract"} if fused else False
    return f"""
from numba import njit

OPTIONS = dict(error_model="numpy", fastmath={fastmath}, no_cfunc_wrapper=True)
inner = njit(_nrt=False, no_cpython_wrapper=True, **OPTIONS)
outer = njit(nogil=True, **OPTIONS)
"""


def module_text(package: str, module: str) -> str:
    """The source of a module that is compiled as part of a kernel."""
    return files(package).joinpath(f"{module}.py").read_text(encoding="utf-8")


def traced_source(module: types.ModuleType, *functions: str) -> str:
    """The source of a module in traced arithmetic, with these functions ready for a kernel."""
    return "\n".join(
        [
            module_text(*module.__name__.rsplit(".", 1)),
            "from numpy import floor, sqrt",
            "where = inner(lambda condition, then, otherwise: then if condition else otherwise)",
            *(f"{name} = inner({name})" for name in functions),
        ]
    )


class Kernel:
    """A compiled function. A call checks each array's type, dimensions, layout and writeability.

    Other types than the example's are compiled for in turn, and numba refuses what would be
    unsafe: a store to a read-only array, or a strided one given to `native_call`. Lengths are for
    the caller to check. `unchecked` saves two microseconds, for arguments that are the example's
    by construction.
    """

    def __init__(self, source: str, name: str, example: tuple[Any, ...]) -> None:
        import numba

        signature = tuple(map(numba.typeof, example))
        self._source, self._name = source, name
        self._dispatcher = compile_function(source, name, signature)
        self.unchecked = self._dispatcher.overloads[signature].entry_point

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._dispatcher(*arguments)
        except TypeError:
            return Kernel(self._source, self._name, arguments).unchecked(*arguments)


def compile_for(source: str, name: str, example: tuple[Any, ...]) -> Kernel:
    """The function `name` of the module `source`, ready for arguments like the example's."""
    return Kernel(source, name, example)


@functools.cache
def compile_function(source: str, name: str, signature: Any) -> Any:
    """The jitted function `name` of the module `source`, ready to call."""
    import numba  # Slow to import, and small jobs never compile.
    from numba.core.registry import cpu_target

    with locks.COMPILER, interrupts_kept():
        processor = cpu_target.target_context.codegen().magic_tuple()
        entry: cache.Entry[bytes] = cache.Entry(
            "kernels", source, name, signature, numba.__version__, sys.version, processor
        )
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                return _compile_in(Path(folder), entry, source, name, signature)
        except OSError:  # Not even a temporary folder can be written.
            function = _load(source, Path(f"kernel_{entry.key}.py"), name)
            function.compile(signature)
            function.disable_compile()
            return function


def _compile_in(
    folder: Path, entry: cache.Entry[bytes], source: str, name: str, signature: Any
) -> Any:
    import numba

    path, machine_code = folder / f"kernel_{entry.key[:24]}.py", folder / "__pycache__"
    path.write_text(source, encoding="utf-8")
    os.utime(path, (1e9, 1e9))  # numba takes another modification time for other source.
    stored = entry.read()
    if stored is not None:
        zipfile.ZipFile(io.BytesIO(stored)).extractall(machine_code)
    function = _load(source, path, name)
    with contextlib.ExitStack() as restore:
        restore.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
        numba.config.CACHE_DIR = ""
        function.enable_caching()
    function.compile(signature)
    function.disable_compile()
    if function.stats.cache_misses:
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in machine_code.glob("*.nb?"):
                archive.write(file, file.name)
        entry.write(packed.getvalue())
    return function


def _load(source: str, path: Path, name: str) -> Any:
    module = types.ModuleType(path.stem)
    module.__file__ = str(path)
    sys.modules[path.stem] = module  # numba looks the module up when it loads machine code.
    exec(compile(source, str(path), "exec"), module.__dict__)
    return getattr(module, name)
