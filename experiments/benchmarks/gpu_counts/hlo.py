"""Counting what an optimised HLO module does, given how often its loops go round."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .trips import SITE, Trips

# These only name memory, or wait for work that is counted where it starts.
_FREE = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) .*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?")


class Instruction(NamedTuple):
    name: str
    size: int  # of its results, in bytes
    opcode: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> list[str]:
        found = re.search(role + r"=(\{[^}]*\}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _bytes(shapes: str) -> int:
    def size(kind: str, bits: str, axes: str) -> int:
        return max(int(bits or 8) // 8, 1) * math.prod(int(n) for n in axes.split(",") if n)

    # An array of bytes is a library's workspace, of a size that has nothing to do with its use.
    arrays = re.findall(r"\b(?!s8)([a-z]+)(\d*)\[([\d,]*)\]", shapes)
    return sum(size(*array) for array in arrays)


def _parse(text: str) -> dict[str, list[Instruction]]:
    """Each computation's instructions. The entry's name is the empty one."""
    computations: dict[str, list[Instruction]] = {}
    current: list[Instruction] = []
    for line in text.splitlines():
        if header := _HEADER.fullmatch(line):
            current = computations["" if header[1] else header[2]] = []
        elif found := _INSTRUCTION.fullmatch(line):
            name, shapes, opcode, operands, attributes = found.groups("")
            operands = re.findall(r"%([\w.-]+)", operands)
            current.append(Instruction(name, _bytes(shapes), opcode, operands, attributes))
    return computations


def _shares(instruction: Instruction, trips: Trips, parts: int) -> Iterator[float]:
    """How often each of its parts runs, for each time that it is reached."""
    found = re.search(f'({SITE})/(?:while|cond)"', instruction.attributes)
    if not found:
        raise ValueError(f"no trips were counted for {instruction.name}{instruction.attributes}")
    return (trips[found[1], part] / max(trips[found[1], None], 1) for part in range(parts))


def count(text: str, trips: Trips) -> dict[str, float]:
    """Totals of "launches", of "library calls" among them, of "waits" and of "bytes"."""
    computations, totals = _parse(text), defaultdict(float)

    def visit(name: str, times: float) -> None:
        sizes = {instruction.name: instruction.size for instruction in computations[name]}
        for each in computations[name] if times else ():
            if each.opcode == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                (rounds,) = [int(known[1])] if known else _shares(each, trips, 1)
                tests = 0 if known else times * (rounds + 1)
                totals["waits"] += tests
                visit(*each.called("condition"), times=tests)
                visit(*each.called("body"), times=times * rounds)
            elif each.opcode == "conditional":
                branches = each.called("branch_computations") or [
                    *each.called("false_computation"),
                    *each.called("true_computation"),
                ]
                totals["waits"] += times
                for branch, share in zip(branches, _shares(each, trips, 2), strict=True):
                    visit(branch, times * share)
            elif each.opcode == "call":
                visit(*each.called("to_apply"), times=times)
            elif each.opcode not in _FREE and not each.opcode.endswith("-done"):
                totals["launches"] += times
                totals["library calls"] += times * (each.opcode == "custom-call")
                totals["bytes"] += times * (
                    each.size + sum(map(sizes.__getitem__, set(each.operands)))
                )

    visit("", 1)
    return totals
