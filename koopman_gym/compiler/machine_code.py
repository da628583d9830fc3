"""A Program as machine code. LLVM compiles it many times quicker than numba would."""

import functools
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from koopman_gym.compiler import elementary, locks, traced
from koopman_gym.compiler.llvm_code import Lanes, llvm_source
from koopman_gym.compiler.program import CONDITIONS, Program
from koopman_gym.files import cache

_WORTH_STORING = 200_000  # Characters of source, which take about a tenth of a second to compile
_LONG = 2000  # Operations
_PLAIN = CONDITIONS | {"add", "sub", "mul", "neg", "where", "lookup"}


class NativeFunction:
    """`address` is valid while this object lives. Results may overwrite arguments.

    A product is fused with the sum that it enters, so 0.3 x - 0.3 y is not quite 0 where x = y.
    With `rounded`, what goes into a function or a division is rounded as it is in Python.
    """

    def __init__(self, program: Program, lanes: Lanes | None = None, rounded: bool = False) -> None:
        program = _with_rounded_products(program) if rounded else program
        source = llvm_source(_with_series(program), lanes or Lanes())
        with locks.COMPILER:
            self._engine = _compile(source)
            self.address: int = self._engine.get_function_address("f")


def _with_rounded_products(program: Program) -> Program:
    operations, feeding = list(program.operations), set[int]()
    for position, operation in reversed(list(enumerate(operations))):
        if position in feeding or operation.name not in _PLAIN:
            feeding.update(operation.operands)
            if operation.name == "mul":
                operations[position] = operation._replace(name="rounded_mul")
    return Program(program.arguments, tuple(operations), program.results)


def _with_series(program: Program) -> Program:
    if not any(operation.name in elementary.MEANINGS for operation in program.operations):
        return program
    return traced.trace(
        lambda **arguments: traced.run(program, arguments, elementary.MEANINGS), **program.arguments
    )


@functools.lru_cache(maxsize=64)
def _compile(source: str) -> Any:
    target, processor, features = _host()
    machine = target.create_target_machine(processor, features, opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    if len(source) > _WORTH_STORING:
        entry: cache.Entry[bytes] = cache.Entry(
            "programs", source, processor, features, llvmlite.__version__
        )
        engine.set_object_cache(lambda _, code: entry.write(code), lambda _: entry.read())
    engine.finalize_object()
    return engine


def lanes_for(program: Program) -> int:
    """How many lanes should share each of the Program's operations.

    Two vectors are best, so that one works while the other waits for a result. A long Program has
    enough to do with one, and twice its code and its values would not fit the processor's caches.
    """
    vector = 8 if "+avx512f" in _host()[2] else 4
    return vector if len(program.operations) > _LONG else 2 * vector


@functools.cache
def _host() -> tuple[Any, str, str]:
    """Like numba's kernels, programs follow NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    from numba.core.registry import cpu_target

    triple, processor, features = cpu_target.target_context.codegen().magic_tuple()
    return llvm.Target.from_triple(triple), processor, features
