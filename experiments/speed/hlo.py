"""Counting the kernels, bytes and arithmetic of a compiled program, from the text of its HLO."""

import dataclasses
import math
import re
from collections import defaultdict

_BYTES = {"f64": 8, "s64": 8, "u64": 8, "f32": 4, "s32": 4, "u32": 4, "pred": 1, "s8": 1, "u8": 1}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional"}
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "sqrt", "rsqrt", "exponential", "negate"}
_PART_READS = {"slice", "dynamic-slice", "gather"}


@dataclasses.dataclass
class Instruction:
    name: str
    opcode: str
    arrays: list[tuple[str, int]]
    operands: list[str]
    attributes: str

    @property
    def size(self):
        return sum(_BYTES.get(kind, 8) * count for kind, count in self.arrays)

    def called(self, role):
        return re.search(rf"{role}=%([\w.-]+)", self.attributes)[1]

    @property
    def trips(self):
        match = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(match[1]) if match else None


class Program:
    def __init__(self, text):
        self.computations = defaultdict(dict)
        for line in text.splitlines():
            if head := re.match(r"(?:ENTRY )?%([\w.-]+) .*\{$", line):
                current = self.computations[head[1]]
            elif row := re.match(r" +(?:ROOT )?%([\w.-]+) = (.+?) ([a-z][a-z-]*)\(([^)]*)\)(.*)", line):
                shapes = re.findall(r"(\w+)\[([\d,]*)\]", row[2])
                arrays = [(kind, math.prod(map(int, re.findall(r"\d+", dims)))) for kind, dims in shapes]
                current[row[1]] = Instruction(
                    row[1], row[3], arrays, re.findall(r"%([\w.-]+)", row[4]), row[5]
                )

    def loops(self):
        return [i for body in self.computations.values() for i in body.values() if i.opcode == "while"]

    def kernels(self, name):
        """Each kernel of one run of a computation, with its own. Inner loops count by their trips."""
        for instruction in self.computations[name].values():
            if instruction.opcode == "while":
                yield from list(self.kernels(instruction.called("body"))) * (instruction.trips or 1)
            elif instruction.opcode not in _NO_KERNEL and not instruction.opcode.endswith("-done"):
                yield instruction, self.computations[name]

    def traffic(self, kernel, siblings):
        """The bytes read and written, once each. Of an array that is only sliced or updated, that part."""
        if kernel.opcode != "fusion":
            return kernel.size + sum(siblings[name].size for name in kernel.operands)
        inside, total = self.computations[kernel.called("calls")], kernel.size
        for update in (i for i in inside.values() if i.opcode in ("dynamic-update-slice", "scatter")):
            total += inside[update.operands[1 if update.opcode != "scatter" else -1]].size - 2 * update.size
        for parameter in (i for i in inside.values() if i.opcode == "parameter"):
            users = [i for i in inside.values() if parameter.name in i.operands]
            total += min(parameter.size, sum(i.size if i.opcode in _PART_READS else math.inf for i in users))
        return total

    def arithmetic(self, instruction):
        """Float64 operations. A reduction that only gathers a loop's results runs its combiner once."""
        elements = instruction.arrays[0][1] if instruction.arrays else 0
        if instruction.opcode in ("fusion", "call", "reduce"):
            inside = self.computations[instruction.called("(?:calls|to_apply)")].values()
            return sum(map(self.arithmetic, inside)) * (elements if instruction.opcode == "reduce" else 1)
        return elements if instruction.opcode in _ARITHMETIC and instruction.arrays[0][0] == "f64" else 0

    def step(self, trips=None):
        """The loop whose iteration is one step.

        Of those with this trip count and no open-ended loop inside, it is the one with the most arithmetic.
        """

        def is_innermost(loop):
            body = self.computations[loop.called("body")].values()
            return all(i.trips for i in body if i.opcode == "while")

        def own(loop):
            body = self.computations[loop.called("body")].values()
            return sum(self.arithmetic(i) for i in body)

        return max((loop for loop in self.loops() if loop.trips == trips and is_innermost(loop)), key=own)
