"""Instructions: the text of a kernel in PTX, NVIDIA's portable assembly language.

Each instruction writes a new register, and the driver's assembler assigns the real ones.
"""

import collections
import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .values import DoesNotFit

WARP = 32
# A loop keeps so many rows of constants in registers, of the 128 or more that a thread has.
_MOST_HOISTED = 48
_TYPES = {
    np.dtype(np.float64): "f64",
    np.dtype(np.float32): "f32",
    np.dtype(np.int64): "s64",
    np.dtype(np.int32): "s32",
    np.dtype(np.uint64): "u64",
    np.dtype(np.uint32): "u32",
    np.dtype(bool): "pred",
}
# float64 is rounded as IEEE asks, and the assembler may not fuse it. The solver uses float32 only
# for rough bounds and frames, where an error of two units in the last place does no harm.
_ROUNDED = ("add", "sub", "mul", "fma", "div", "sqrt", "rcp")
_ROUGH = {"div": "div.full", "sqrt": "sqrt.approx.ftz", "rcp": "rcp.approx.ftz"}
_TO_WHOLE = {"floor": "rmi", "ceil": "rpi"}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_BITWISE = ("and", "or", "xor", "not")
_SHIFTS = {"shift_left": "shl.b", "shift_right_arithmetic": "shr.s"}
NAMES = {*_ROUNDED, *_TO_WHOLE, *_COMPARISONS, *_BITWISE, *_SHIFTS, "neg", "abs", "rem"}

Operand: TypeAlias = "Register | float"


def type_name(dtype: Any) -> str:
    if (name := _TYPES.get(np.dtype(dtype))) is None:
        raise DoesNotFit(f"it needs numbers of type {dtype}")
    return name


def _operator(name: str, reflected: bool = False) -> Any:
    def method(self: "Register", other: Operand) -> "Register":
        pair = self, self.like(other)
        return self.code.apply(name, *(pair[::-1] if reflected else pair))

    return method


@dataclass(frozen=True, eq=False, slots=True)
class Register:
    """One number for each thread. Python's operators on it write instructions."""

    code: "Code"
    name: str
    type: str
    known: Any = None  # its value, if that is a constant

    def __str__(self) -> str:
        return self.name

    def like(self, other: Operand) -> "Register":
        return other if isinstance(other, Register) else self.code.number(self.type, other)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__ = _operator("lt"), _operator("gt")
    __and__, __or__ = _operator("and"), _operator("or")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right_arithmetic")
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Register":
        return self.code.apply("neg", self)

    def __abs__(self) -> "Register":
        return self.code.apply("abs", self)

    def __invert__(self) -> "Register":
        return self.code.apply("not", self)

    def times_plus(self, factor: Operand, term: Operand) -> "Register":
        """With one rounding."""
        if self.type[0] != "f":
            return self * factor + term
        return self.code.apply("fma", self, self.like(factor), self.like(term))

    def where(self, test: "Register", otherwise: Operand) -> "Register":
        if self.type == "pred":
            return test & self | ~test & self.like(otherwise)
        return self.code.write(f"selp.{self.type}", self.type, self, self.like(otherwise), test)

    def to(self, type_: str) -> "Register":
        """The same number. As in XLA, a real one is cut towards zero to make a whole one."""
        if type_ == self.type:
            return self
        if type_ == "pred":
            return self.differs(0)
        if self.type == "pred":
            return self.code.number(type_, 1).where(self, 0)
        if type_[0] == "f":
            rounding = "" if self.type == "f32" else ".rn"
        else:
            rounding = ".rzi" if self.type[0] == "f" else ""
        return self.code.write(f"cvt{rounding}.{type_}.{self.type}", type_, self)

    def bits_as(self, type_: str) -> "Register":
        return self.code.write(f"mov.b{type_[1:]}", type_, self)

    def exchanged(self, distance: int) -> "Register":
        """That of the thread whose number differs in the bit `distance`, in the same warp."""
        if self.type == "pred":
            return self.to("s32").exchanged(distance).to("pred")
        if self.type.endswith("32"):
            return self.code.write("shfl.sync.bfly.b32", self.type, self, distance, WARP - 1, -1)
        low, high = self.code.variable("s32"), self.code.variable("s32")
        self.code.lines.append(f"mov.b64 {{{low}, {high}}}, {self};")
        halves = f"{{{low.exchanged(distance)}, {high.exchanged(distance)}}}"
        return self.code.write("mov.b64", self.type, halves)


@functools.cache
def _opcode(name: str, type_: str) -> str:
    is_real = type_[0] == "f"
    if name in _COMPARISONS:
        # Only the unordered comparison finds that a NaN differs from itself.
        return f"setp.{name}{'u' * (is_real and name == 'ne')}.{type_}"
    if name in _BITWISE:
        return f"{name}.pred" if type_ == "pred" else f"{name}.b{type_[1:]}"
    if name in _SHIFTS:
        return _SHIFTS[name] + type_[1:]
    if name in _TO_WHOLE:
        return f"cvt.{_TO_WHOLE[name]}.{type_}.{type_}"
    if type_ == "f32" and name in _ROUGH:
        return f"{_ROUGH[name]}.f32"
    if is_real and name in _ROUNDED:
        return f"{name}.rn.{type_}"
    if is_real and name == "rem":
        raise DoesNotFit("it needs the remainder of real numbers")
    return f"mul.lo.{type_}" if name == "mul" else f"{name}.{type_}"


class Code:
    """The lines of one kernel, for a block of `threads`."""

    def __init__(self, threads: int) -> None:
        self.threads, self.lines = threads, []
        self.registers: collections.Counter[str] = collections.Counter()
        self.table = bytearray()  # the constants that differ between threads
        self._rows: dict[bytes, int] = {}
        self._written: dict[str, Register] = {}
        self._before_loop: list[str] = []
        self._hoisted: dict[bytes, Register] | None = None
        self.thread = self.write("mov.u32", "s32", "%tid.x")

    def variable(self, type_: str, known: Any = None) -> Register:
        self.registers[type_] += 1
        return Register(self, f"%{type_}_{self.registers[type_] - 1}", type_, known)

    def write(self, opcode: str, type_: str, *operands: Any, known: Any = None) -> Register:
        """An instruction's result. One that repeats an earlier instruction is not written again."""
        text = ", ".join(map(str, operands))
        if (result := self._written.get(key := f"{opcode} {type_} {text}")) is None:
            result = self._written[key] = self.variable(type_, known)
            self.lines.append(f"{opcode} {result}, {text};")
        return result

    def forget(self) -> None:
        """Use no earlier result again, since memory may change and registers are few."""
        self._written.clear()

    def number(self, type_: str, value: Any) -> Register:
        if type_ == "pred":
            return self.write("setp.ne.s32", type_, int(value), 0)
        if type_ == "f64":
            text = f"0d{np.float64(value).view(np.uint64):016X}"
        elif type_ == "f32":
            text = f"0f{np.float32(value).view(np.uint32):08X}"
        else:
            text = str(int(value))
        return self.write(f"mov.{type_}", type_, text, known=value)

    def apply(self, name: str, *operands: Register) -> Register:
        """One of `NAMES`, which mean what they do in JAX."""
        first, type_ = operands[0], operands[0].type
        if type_ == "pred" and name in _COMPARISONS:
            return self.apply(name, *(x.to("s32") for x in operands))
        if name == "div" and type_[0] == "f" and first.known == 1:
            name, operands = "rcp", operands[1:]
        if name in _SHIFTS:
            operands = first, operands[1].to("s32")
        return self.write(
            _opcode(name, type_), "pred" if name in _COMPARISONS else type_, *operands
        )

    def load(self, space: str, type_: str, address: str) -> Register:
        if type_ == "pred":
            return self.write(f"ld.{space}.u8", "s32", address).to("pred")
        return self.write(f"ld.{space}.{type_}", type_, address)

    def store(self, space: str, address: str, value: Register) -> str:
        """Returns its line."""
        type_, value = ("u8", value.to("s32")) if value.type == "pred" else (value.type, value)
        self.lines.append(f"st.{space}.{type_} {address}, {value};")
        return self.lines[-1]

    def row(self, values: np.ndarray) -> Register:
        """A constant with an entry for each thread. A simple one is computed, not looked up."""
        type_, data = type_name(values.dtype), values.tobytes()
        if data == data[: values.itemsize] * self.threads:
            return self.number(type_, values[0])
        if type_ == "pred" and values[: (count := int(values.sum()))].all():
            return self.thread < count
        if type_ == "s32" and values[0] == 0 and (stride := int(values[1])) > 0:
            last = int(values[-1]) // stride
            if np.array_equal(values, np.minimum(np.arange(self.threads), last) * stride):
                return self.write("min.s32", type_, self.thread, last) * stride
        if (
            self._hoisted is None
            or len(self._hoisted) >= _MOST_HOISTED
            and data not in self._hoisted
        ):
            return self._looked_up(values)
        if data not in self._hoisted:
            inside = self.lines, self._written
            self.lines, self._written = self._before_loop, {}
            self._hoisted[data] = self._looked_up(values)
            self.lines, self._written = inside
        return self._hoisted[data]

    @contextlib.contextmanager
    def hoisting(self) -> Iterator[None]:
        """Look up the rows of a loop once, before it. The assembler does not do so itself."""
        self._before_loop, self._hoisted, self.lines = self.lines, {}, []
        yield
        self.lines, self._hoisted = self._before_loop + self.lines, None

    def _looked_up(self, values: np.ndarray) -> Register:
        if (start := self._rows.get(data := values.tobytes())) is None:
            start = self._rows[data] = len(self.table)
            self.table += data
        table = self.write("mov.u64", "u64", "table")
        own = self.write("mad.wide.s32", "u64", self.thread, values.itemsize, table)
        return self.load("global.nc", type_name(values.dtype), f"[{own}+{start}]")
