"""A Program in LLVM's assembly: `void f(double *argument0, ..., double *result0, ...)`.

An array is either plain, or holds several lanes. Every lane gets the same arithmetic, as one vector
instruction.
"""

import struct
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from koopman_gym.compiler.program import CONDITIONS, Operation, Program

_INSTRUCTIONS = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "rounded_mul": "fmul",
    "div": "fdiv",
    "neg": "fneg",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
    "ne": "fcmp une",
    "and": "and",
    "or": "or",
}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"}  # Others keep their names.
# Without these, LLVM would spill 512-bit vectors across cache lines, or split them in two.
_ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512"'
_SHORT_ROW = 4  # Rows up to this long are moved all together, and shuffled.
_WHOLE = 2.0**52  # Added to a small whole number, it leaves that number in the lowest bits.
_EXPONENT_BIAS = 1023


@dataclass(frozen=True)
class Lanes:
    """The named arrays hold `width` times `passes` lanes, and a pass works on `width` of them.

    By default each lane is a row of entries. With a `stride`, each entry is a row of lanes instead,
    and those rows are that far apart.
    """

    arrays: Collection[str] = ()
    width: int = 1
    stride: int | None = None
    passes: int = 1


class _Value(NamedTuple):
    name: str
    has_lanes: bool = False
    element: str = "double"


def llvm_source(program: Program, lanes: Lanes) -> str:
    return _LlvmWriter(program, lanes).source()


class _LlvmWriter:
    def __init__(self, program: Program, lanes: Lanes) -> None:
        self._program, self._lanes = program, lanes
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self._names: dict[str, str] = {}

    def source(self) -> str:
        values: list[_Value] = []
        for operation in self._program.operations:
            values.append(self._operate(operation, [values[i] for i in operation.operands]))
        for array, positions in self._program.results.items():
            self._store(array, [None if i is None else values[i] for i in positions])
        arrays = [*self._program.arguments, *self._program.results]
        parameters = ", ".join(f"ptr %{array}.all" for array in arrays)
        opening = f"define void @f({parameters}) {_ATTRIBUTES} {{"
        return "\n".join([*self._declarations, opening, *self._in_passes(), "ret void", "}"])

    def _in_passes(self) -> list[str]:
        """The lines, in a loop that points each array at the lanes of one pass."""
        lanes, program = self._lanes, self._program
        lengths = {**program.arguments, **{k: len(v) for k, v in program.results.items()}}
        pointers = []
        for array, length in lengths.items():
            numbers = lanes.width * (length if lanes.stride is None else 1)
            part = f"[{numbers if array in lanes.arrays else 0} x double]"
            pointers.append(f"%{array} = getelementptr {part}, ptr %{array}.all, i64 %pass.now")
        goes_on = "%pass.more" if lanes.passes > 1 else "false"
        return [
            "loop.before:",
            "br label %loop.body",
            "loop.body:",
            "%pass.now = phi i64 [0, %loop.before], [%pass.next, %loop.body]",
            *pointers,
            *self._lines,
            "%pass.next = add i64 %pass.now, 1",
            f"%pass.more = icmp ult i64 %pass.next, {lanes.passes}",
            f"br i1 {goes_on}, label %loop.body, label %loop.after",
            "loop.after:",
        ]

    def _emit(self, instruction: str) -> str:
        if instruction not in self._names:
            self._names[instruction] = f"%v{len(self._lines)}"
            self._lines.append(f"{self._names[instruction]} = {instruction}")
        return self._names[instruction]

    def _type(self, has_lanes: bool, element: str = "double") -> str:
        return f"<{self._lanes.width} x {element}>" if has_lanes else element

    def _name(self, value: _Value, in_lanes: bool) -> str:
        if value.has_lanes or not in_lanes:
            return value.name
        if not value.name.startswith("%"):
            return f"splat ({value.element} {value.name})"
        vector = self._type(True, value.element)
        first = self._emit(f"insertelement {vector} poison, {value.element} {value.name}, i32 0")
        return self._shuffle(vector, first, "poison", [0] * self._lanes.width)

    def _typed(self, value: _Value, in_lanes: bool) -> str:
        return f"{self._type(in_lanes, value.element)} {self._name(value, in_lanes)}"

    def _shuffle(self, vector: str, first: str, second: str, picks: Iterable[int]) -> str:
        indices = [f"i32 {pick}" for pick in picks]
        mask = f"<{len(indices)} x i32> <{', '.join(indices)}>"
        return self._emit(f"shufflevector {vector} {first}, {vector} {second}, {mask}")

    def _pointer(self, array: str, offset: int | str) -> str:
        return "ptr " + self._emit(f"getelementptr double, ptr %{array}, i64 {offset}")

    def _operate(self, operation: Operation, operands: Sequence[_Value]) -> _Value:
        name, has_lanes = operation.name, any(operand.has_lanes for operand in operands)
        match operation:
            case ("constant", _, float(value)):
                return _constant(value)
            case ("entry", _, (str(array), int(index))):
                return self._load(array, index)
            case ("lookup", _, str(array)):
                return self._look_up(array, operands[0])
            case ("power_of_two", _, _):
                biased = self._binary("fadd", operands[0], _constant(_WHOLE + _EXPONENT_BIAS))
                bits = self._binary("shl", self._cast("bitcast", biased, "i64"), _integer(52))
                return self._cast("bitcast", bits, "double")
            case ("exponent", _, _):
                bits = self._binary("lshr", self._cast("bitcast", operands[0], "i64"), _integer(52))
                bits = self._binary("or", bits, _integer(int(_constant(_WHOLE).name, 16)))
                biased = self._cast("bitcast", bits, "double")
                return self._binary("fsub", biased, _constant(_WHOLE + _EXPONENT_BIAS))
            case ("not", _, _):
                return self._binary("xor", operands[0], _Value("true", element="i1"))
        typed = [self._typed(operand, has_lanes) for operand in operands]
        if name == "where":
            typed[0] = self._typed(operands[0], operands[0].has_lanes)
            instruction = f"select {', '.join(typed)}"
        elif name in _INSTRUCTIONS:
            others = [self._name(operand, has_lanes) for operand in operands[1:]]
            instruction = f"{_INSTRUCTIONS[name]} {', '.join([typed[0], *others])}"
        else:
            kind, suffix = self._type(has_lanes), f"v{self._lanes.width}f64" if has_lanes else "f64"
            callee = f"{kind} @llvm.{_INTRINSICS.get(name, name)}.{suffix}"
            self._declarations[f"declare {callee}({', '.join([kind] * len(typed))})"] = None
            instruction = f"call {callee}({', '.join(typed)})"
        kind = "i1" if name in CONDITIONS else "double"
        result = _Value(self._emit(instruction), has_lanes, kind)
        if name in ("min", "max"):  # They never give -0; see `expressions.ieee`.
            return self._binary("fadd", result, _constant(0.0))
        return result

    def _binary(self, instruction: str, left: _Value, right: _Value) -> _Value:
        operands = f"{self._typed(left, left.has_lanes)}, {self._name(right, left.has_lanes)}"
        return left._replace(name=self._emit(f"{instruction} {operands}"))

    def _cast(self, instruction: str, value: _Value, element: str) -> _Value:
        source, kind = self._typed(value, value.has_lanes), self._type(value.has_lanes, element)
        return _Value(self._emit(f"{instruction} {source} to {kind}"), value.has_lanes, element)

    def _gather(self, array: str, offsets: Sequence[int | str]) -> _Value:
        vector, kind = "poison", self._type(True)
        for lane, offset in enumerate(offsets):
            number = self._emit(f"load double, {self._pointer(array, offset)}")
            vector = self._emit(f"insertelement {kind} {vector}, double {number}, i32 {lane}")
        return _Value(vector, True)

    def _each_lane(self, value: _Value) -> list[str]:
        vector = self._typed(value, True)
        return [self._emit(f"extractelement {vector}, i32 {i}") for i in range(self._lanes.width)]

    def _look_up(self, array: str, index: _Value) -> _Value:
        offset = self._cast("fptosi", index, "i64")
        if index.has_lanes:
            return self._gather(array, self._each_lane(offset))
        return _Value(self._emit(f"load double, {self._pointer(array, offset.name)}"))

    def _load(self, array: str, index: int) -> _Value:
        lanes, length = self._lanes, self._program.arguments[array]
        if array not in lanes.arrays:
            return _Value(self._emit(f"load double, {self._pointer(array, index)}"))
        if lanes.stride is not None:
            pointer = self._pointer(array, index * lanes.stride)
            return _Value(self._emit(f"load {self._type(True)}, {pointer}, align 8"), True)
        offsets = range(index, length * lanes.width, length)
        if length > _SHORT_ROW:
            return self._gather(array, offsets)
        kind = f"<{length * lanes.width} x double>"
        rows = self._emit(f"load {kind}, ptr %{array}, align 8")
        return _Value(self._shuffle(kind, rows, "poison", offsets), True)

    def _store(self, array: str, values: Sequence[_Value | None]) -> None:
        lanes, length = self._lanes, len(values)
        written = {index: value for index, value in enumerate(values) if value is not None}
        if array not in lanes.arrays:
            stores = [(self._typed(value, False), index) for index, value in written.items()]
        elif lanes.stride is not None:
            stores = [(self._typed(v, True), index * lanes.stride) for index, v in written.items()]
        elif 0 < length == len(written) <= _SHORT_ROW:
            stores = [(self._as_rows(list(written.values())), 0)]
        else:
            stores = [
                (f"double {number}", lane * length + index)
                for index, value in written.items()
                for lane, number in enumerate(self._each_lane(value))
            ]
        for typed, offset in stores:
            self._lines.append(f"store {typed}, {self._pointer(array, offset)}, align 8")

    def _as_rows(self, entries: Sequence[_Value]) -> str:
        """One long vector, with the entries of each lane side by side."""
        width, length = self._lanes.width, len(entries)
        names = [self._name(entry, True) for entry in entries] + ["poison"] * (_SHORT_ROW - length)
        first = self._shuffle(self._type(True), names[0], names[1], range(2 * width))
        second = self._shuffle(self._type(True), names[2], names[3], range(2 * width))
        picks = [entry * width + lane for lane in range(width) for entry in range(length)]
        rows = self._shuffle(f"<{2 * width} x double>", first, second, picks)
        return f"<{length * width} x double> {rows}"


def _constant(value: float) -> _Value:
    return _Value("0x" + struct.pack(">d", value).hex())


def _integer(value: int) -> _Value:
    return _Value(str(value), element="i64")
