"""Runs a kernel's PTX on the CPU, and fails on a race, an unset read or a divergent branch.

It knows only the instructions in `MEANINGS`, each of which becomes a case in emulator.cpp.
"""

import ctypes
import functools
import hashlib
import itertools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

COMPILER = shutil.which("c++")
FAULTS = (
    None,
    "a divergent branch",
    "a race",
    "a read of unset memory",
    "a read of an unset register",
    "a bad address",
    "an endless loop",
)
_OFFSET_BITS = 40
_REALS, _WHOLES = ("f32", "f64"), ("s32", "s64", "u32", "u64")
_COMPARISONS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


class Fault(AssertionError):
    pass


def _meanings():
    """Each opcode with its C++."""
    yield "ret", "next = -1"
    yield "bra.uni", "EACH if (A[t] != A[0]) return DIVERGENCE; if (!A[0]) next = now.number"
    yield "bar.sync", "memory.phase++"
    yield "bar.warp.sync", "if (threads == 32) memory.phase++"
    yield "shfl.sync.bfly.b32", "SET(u32, A[t ^ B[t]])"
    yield "mad.wide.s32", "SET(s64, s64(as<s32>(A[t])) * as<s32>(B[t]) + C[t])"
    yield "pack", "SET(u64, A[t] | B[t] << 32)"
    yield "unpack", "SET(u32, A[t] >> now.number)"
    yield "not.pred", "SET(pred, !A[t])"
    for name in ("cvta.to.global.u64", "ld.param.u64"):
        yield name, "SET(u64, A[t])"
    for T in (*_REALS, *_WHOLES, "u8"):
        shared, other = "u32(A[t] + now.number)", "A[t] + now.number"
        yield f"ld.shared.{T}", f"ACCESS(COHERENT, {T}, {shared}, D[t])"
        yield f"st.shared.{T}", f"ACCESS(STORE, {T}, {shared}, B[t])"
        yield f"ld.global.nc.{T}", f"ACCESS(READ_ONLY, {T}, {other}, D[t])"
        yield f"ld.global.{T}", f"ACCESS(COHERENT, {T}, {other}, D[t])"
        yield f"st.global.{T}", f"ACCESS(STORE, {T}, {other}, B[t])"
    for T in (*_REALS, *_WHOLES, "b32", "b64", "pred"):
        a, b, c = (f"as<{T}>({name}[t])" for name in "ABC")
        tests = {name: f"{a} {sign} {b}" for name, sign in _COMPARISONS.items()}
        values = {"mov": a, "selp": f"C[t] ? {a} : {b}"}
        if T in (*_REALS, "s32", "s64"):
            values |= {"neg": f"-{a}", "abs": f"std::abs({a})"}
        if T in _REALS:
            tests |= {"neu": f"{a} != {b}", "num": f"{a} == {a} && {b} == {b}"}
            values |= {"add.rn": f"{a} + {b}", "sub.rn": f"{a} - {b}", "mul.rn": f"{a} * {b}"}
            values |= {"div.rn": f"{a} / {b}", "rcp.rn": f"1 / {a}", "sqrt.rn": f"std::sqrt({a})"}
            values |= {"fma.rn": f"std::fma({a}, {b}, {c})"}
            values |= {"max": f"larger({a}, {b})", "min": f"smaller({a}, {b})"}
            values |= {f"cvt.rmi.{T}": f"std::floor({a})", f"cvt.rpi.{T}": f"std::ceil({a})"}
        elif T in _WHOLES:
            tests |= {"ne": f"{a} != {b}"}
            values |= {"add": f"{a} + {b}", "sub": f"{a} - {b}", "mul.lo": f"{a} * {b}"}
            values |= {"div": f"{a} / {b}", "rem": f"{a} % {b}", "shr": f"{a} >> B[t]"}
            values |= {"max": f"std::max({a}, {b})", "min": f"std::min({a}, {b})"}
        else:
            tests = {}
            values |= {"and": f"{a} & {b}", "or": f"{a} | {b}", "xor": f"{a} ^ {b}"}
            values |= {} if T == "pred" else {"not": f"~{a}", "shl": f"{a} << B[t]"}
        if T == "f32":
            values |= {
                "div.full": f"rough({a} / {b})",
                "rcp.approx.ftz": f"rough(1 / flushed({a}))",
            }
            values |= {"sqrt.approx.ftz": f"rough(std::sqrt(flushed({a})))"}
            values |= {"rsqrt.approx.ftz": f"rough(1 / std::sqrt(flushed({a})))"}
        yield from ((f"{name}.{T}", f"SET({T}, {value})") for name, value in values.items())
        yield from ((f"setp.{name}.{T}", f"SET(pred, {test})") for name, test in tests.items())
    for to, source in itertools.permutations((*_REALS, *_WHOLES), 2):
        value = f"as<{source}>(A[t])"
        if to in _WHOLES and source in _REALS:
            yield f"cvt.rzi.{to}.{source}", f"SET({to}, whole<{to}>({value}))"
        else:
            rounding = ".rn" if to in _REALS and source != "f32" else ""
            yield f"cvt{rounding}.{to}.{source}", f"SET({to}, {value})"


MEANINGS = dict(_meanings())
_OPCODES = {name: number for number, name in enumerate(MEANINGS)}


@functools.cache
def _library():
    source = Path(__file__).with_suffix(".cpp")
    cases = "\n".join(f"case {k}: {text}; break;" for k, text in enumerate(MEANINGS.values()))
    digest = hashlib.sha256(source.read_bytes() + cases.encode()).hexdigest()[:16]
    built = source.parents[2] / ".cache" / f"emulator-{digest}.so"
    if not built.exists():
        built.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=built.parent) as folder:
            Path(folder, "cases.inc").write_text(cases)
            options = ["-std=c++17", "-O2", "-ffp-contract=off", "-fwrapv", "-shared", "-fPIC"]
            output = Path(folder, built.name)
            subprocess.run([COMPILER, *options, "-I", folder, source, "-o", output], check=True)
            output.replace(built)
    return ctypes.CDLL(str(built))


class _Decoded(NamedTuple):
    code: np.ndarray
    lines: list[str]  # the one that each instruction came from
    constants: list[int]  # the first registers' values
    registers: int
    table: np.ndarray


@functools.lru_cache(8)
def _decode(ptx):
    head, body = ptx.split("\n{\n")
    table = [int(word, 16) for word in re.search(r"table\[\d+\] = \{(.*)\}", head)[1].split(",")]
    # Array 0 is shared memory, 1 the table, and then come the parameters.
    arrays = ["memory", "table", *(f"[{x}]" for x in re.findall(r"\.param \.u64 (\w+)", head))]
    constants = {"%tid.x": 0, "%ctaid.x": 0, "0": 0, "unused": 0}
    constants |= {name: number << _OFFSET_BITS for number, name in enumerate(arrays)}
    rows, labels = [], {}
    for line in body.splitlines()[:-1]:
        opcode, *operands = re.sub(r"[,;{}]", " ", line).split()
        if opcode.endswith(":"):
            labels[opcode[:-1]] = len(rows)
        elif opcode.startswith("@!"):
            rows.append((line, operands[0], ["unused", opcode[2:]], operands[1]))
        elif opcode == "bra.uni":
            rows.append((line, opcode, ["unused", "0"], operands[0]))
        elif line.startswith("mov.b64 {"):
            low, high, whole = operands
            rows += [(line, "unpack", [low, whole], 0), (line, "unpack", [high, whole], 32)]
        elif "{" in line:
            rows.append((line, "pack", operands, 0))
        elif address := re.search(r"\[(\S+)\+(\d+)\]", line):
            others = [x for x in operands if x != address[0]]
            result, stored = (["unused"], others) if opcode.startswith("st") else (others, [])
            rows.append((line, opcode, [*result, address[1], *stored], int(address[2])))
        elif opcode != ".reg":
            rows.append((line, opcode, [] if opcode.startswith("bar") else operands[:4], 0))
    names = dict.fromkeys(name for _, _, operands, _ in rows for name in operands)
    for name in names:
        if name not in constants and not name.startswith("%"):
            constants[name] = int(name[2:], 16) if name[:2] in ("0d", "0f") else int(name) % 2**64
    slots = {name: number for number, name in enumerate(constants | names)}
    code = [
        [_OPCODES[opcode], *(slots[x] for x in [*operands, *["unused"] * 4][:4]), labels.get(n, n)]
        for _, opcode, operands, n in rows
    ]
    lines, values = [row[0] for row in rows], list(constants.values())
    return _Decoded(np.array(code, np.int64), lines, values, len(slots), np.array(table, np.uint64))


def emulate(ptx, blocks, threads, shared_bytes, inputs, outputs):
    """Fill the `outputs`. Returns how often each instruction ran, and which bytes were written."""
    code, lines, constants, count, table = _decode(ptx)
    registers = np.zeros((count, threads), np.uint64)
    registers[: len(constants)] = np.array(constants, np.uint64)[:, None]
    inputs = [table, *map(np.ascontiguousarray, inputs)]
    arrays = [np.empty(shared_bytes, np.uint8), *inputs, *outputs]
    is_input = [False] + [True] * len(inputs) + [False] * len(outputs)
    is_set = [np.zeros(x.nbytes, np.uint8) for x in arrays]
    described = [
        (x.ctypes.data, x.nbytes, given, marks.ctypes.data)
        for x, given, marks in zip(arrays, is_input, is_set, strict=True)
    ]
    counts, where = np.zeros(len(code), np.int64), np.zeros(1, np.int64)
    described = np.array(described, np.int64)
    arguments = code, registers, count, len(constants), threads, blocks, described, len(arrays)
    fault = _library().run(
        *(
            ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else ctypes.c_int64(x)
            for x in (*arguments, counts, where)
        )
    )
    if fault:
        raise Fault(f"{FAULTS[fault]} at {lines[where[0]]}")
    return counts, is_set[len(arrays) - len(outputs) :]
