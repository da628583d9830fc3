"""CasADi functions as machine code, through LLVM: far quicker to compile than through numba.

The code is `void f(double *input0, ..., double *output0, ...)`. An argument is either plain, or has
a row of lanes for each entry. Every lane gets the same arithmetic, as one vector instruction.
"""

import functools
import struct
import threading
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi
import llvmlite.binding as llvm

_INSTRUCTIONS = {
    casadi.OP_ADD: "fadd contract",
    casadi.OP_SUB: "fsub contract",
    casadi.OP_MUL: "fmul contract",
    casadi.OP_DIV: "fdiv",
}
_COMPARISONS = {casadi.OP_LT: "olt", casadi.OP_LE: "ole", casadi.OP_EQ: "oeq", casadi.OP_NE: "une"}
_INTRINSICS = {
    getattr(casadi, f"OP_{name.upper()}"): name
    for name in (
        "sqrt",
        "fabs",
        "floor",
        "copysign",
        "exp",
        "log",
        "pow",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "atan2",
        "sinh",
        "cosh",
        "tanh",
    )
} | {casadi.OP_CONSTPOW: "pow"}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Lanes:
    """The named arguments have rows `stride` apart. A call works on the first `width` of each."""

    arguments: Collection[str] = ()
    width: int = 1
    stride: int = 1


class NativeFunction:
    """`address` is valid while this object lives. Structural zeros are never written."""

    def __init__(self, function: Any, lanes: Lanes | None = None) -> None:
        source = _Translation(function, lanes or Lanes()).source()
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), _machine())
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("f")


@functools.cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    target, processor, features = _host()
    return target.create_target_machine(processor, features, opt=1, jit=True)


class _Value(NamedTuple):
    name: str
    has_lanes: bool = False


class _Translation:
    """CasADi has already ordered and simplified the operations, so each becomes one instruction."""

    def __init__(self, function: Any, lanes: Lanes) -> None:
        self._function, self._lanes = function, lanes
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._broadcasts: dict[str, str] = {}

    def source(self) -> str:
        function = self._function
        slots: dict[int, _Value] = {}
        inputs, outputs = function.name_in(), function.name_out()
        positions = [function.sparsity_out(name).find() for name in outputs]
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if operation == casadi.OP_OUTPUT:
                argument, entry = writes
                self._store(slots[reads[0]], outputs[argument], positions[argument][entry])
            elif operation == casadi.OP_INPUT:
                slots[writes[0]] = self._load(inputs[reads[0]], reads[1])
            elif operation == casadi.OP_CONST:
                slots[writes[0]] = _constant(function.instruction_constant(k))
            else:
                slots[writes[0]] = self._operate(operation, *(slots[slot] for slot in reads))
        arguments = ", ".join(f"ptr noalias %{name}" for name in inputs + outputs)
        opening = f"define void @f({arguments}) nounwind {{"
        return "\n".join([*self._declarations, opening, *self._lines, "ret void", "}"])

    def _emit(self, instruction: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"

    def _type(self, has_lanes: bool, element: str = "double") -> str:
        return f"<{self._lanes.width} x {element}>" if has_lanes else element

    def _name(self, value: _Value, in_lanes: bool) -> str:
        if value.has_lanes or not in_lanes:
            return value.name
        if value.name not in self._broadcasts:
            vector, indices = self._type(True), self._type(True, "i32")
            first = self._emit(f"insertelement {vector} poison, double {value.name}, i32 0")
            self._broadcasts[value.name] = self._emit(
                f"shufflevector {vector} {first}, {vector} poison, {indices} zeroinitializer"
            )
        return self._broadcasts[value.name]

    def _place(self, argument: str, entry: int) -> tuple[str, bool]:
        has_lanes = argument in self._lanes.arguments
        offset = entry * self._lanes.stride if has_lanes else entry
        return self._emit(f"getelementptr double, ptr %{argument}, i64 {offset}"), has_lanes

    def _load(self, argument: str, entry: int) -> _Value:
        pointer, has_lanes = self._place(argument, entry)
        name = self._emit(f"load {self._type(has_lanes)}, ptr {pointer}, align 8")
        return _Value(name, has_lanes)

    def _store(self, value: _Value, argument: str, entry: int) -> None:
        pointer, has_lanes = self._place(argument, entry)
        name = self._name(value, has_lanes)
        self._lines.append(f"store {self._type(has_lanes)} {name}, ptr {pointer}, align 8")

    def _operate(self, operation: int, *operands: _Value) -> _Value:
        has_lanes = any(operand.has_lanes for operand in operands)
        kind = self._type(has_lanes)
        names = [self._name(operand, has_lanes) for operand in operands]
        if operation in _INSTRUCTIONS:
            instruction = f"{_INSTRUCTIONS[operation]} {kind} {names[0]}, {names[1]}"
        elif operation in _INTRINSICS:
            suffix = f"v{self._lanes.width}f64" if has_lanes else "f64"
            callee = f"{kind} @llvm.{_INTRINSICS[operation]}.{suffix}"
            self._declarations.add(f"declare {callee}({', '.join([kind] * len(names))})")
            instruction = f"call {callee}({', '.join(f'{kind} {name}' for name in names)})"
        elif operation == casadi.OP_NEG:
            instruction = f"fneg {kind} {names[0]}"
        else:
            return self._composite(operation, *operands)
        return _Value(self._emit(instruction), has_lanes)

    def _composite(self, operation: int, a: _Value, b: _Value | None = None) -> _Value:
        zero, one = _constant(0.0), _constant(1.0)
        b = b or zero
        if operation in _COMPARISONS:
            return self._select(_COMPARISONS[operation], a, b, one, zero)
        match operation:
            case casadi.OP_ASSIGN:
                return a
            case casadi.OP_SQ:
                return self._operate(casadi.OP_MUL, a, a)
            case casadi.OP_TWICE:
                return self._operate(casadi.OP_ADD, a, a)
            case casadi.OP_INV:
                return self._operate(casadi.OP_DIV, one, a)
            case casadi.OP_NOT:
                return self._select("oeq", a, zero, one, zero)
            case casadi.OP_AND:
                return self._select("une", a, zero, self._select("une", b, zero, one, zero), zero)
            case casadi.OP_IF_ELSE_ZERO:
                return self._select("une", a, zero, b, zero)
            case casadi.OP_FMIN:
                return self._select("olt", a, b, a, b)
            case casadi.OP_FMAX:
                return self._select("olt", b, a, a, b)
            case casadi.OP_SIGN:
                return self._select("oeq", a, zero, zero, self._operate(casadi.OP_COPYSIGN, one, a))
        raise NotImplementedError(f"CasADi's operation {operation} has no translation.")

    def _select(self, test: str, a: _Value, b: _Value, then: _Value, otherwise: _Value) -> _Value:
        tests_lanes = a.has_lanes or b.has_lanes
        has_lanes = tests_lanes or then.has_lanes or otherwise.has_lanes
        left, right = (self._name(value, tests_lanes) for value in (a, b))
        holds = self._emit(f"fcmp {test} {self._type(tests_lanes)} {left}, {right}")
        choices = [f"{self._type(has_lanes)} {self._name(v, has_lanes)}" for v in (then, otherwise)]
        condition = f"{self._type(tests_lanes, 'i1')} {holds}"
        return _Value(self._emit(f"select {condition}, {choices[0]}, {choices[1]}"), has_lanes)


def _constant(value: float) -> _Value:
    return _Value("0x" + struct.pack(">d", value).hex())
