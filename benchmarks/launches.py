"""What a compiled GPU program would do, read from the text of its HLO."""

import math
import re
from collections import Counter
from typing import NamedTuple

# These only name memory.
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-done", "async-done"}
NO_ARITHMETIC = NO_KERNEL | {
    "broadcast", "concatenate", "copy", "dynamic-slice", "dynamic-update-slice", "gather", "iota", "pad",
    "reshape", "slice", "transpose",
}  # fmt: skip
_IN_GRAPHS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION"  # by XLA's default
ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": f"{_IN_GRAPHS},CONDITIONAL,WHILE",
    "xla_disable_hlo_passes": "fusion-dynamic-memcpy-rewriter",  # its copies keep a loop out of a graph
}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*?)\)(,.*|$)")
_ARRAY = re.compile(r"([a-z]+)(\d*)\[([\d,]*)\]")


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    def sizes(self) -> list[tuple[int, int]]:
        """The entries of each result, and their bits."""
        arrays = _ARRAY.findall(self.shape)
        return [(math.prod(map(int, re.findall(r"\d+", axes))), int(bits or 8)) for _, bits, axes in arrays]

    def calls(self, *keys: str) -> list[str]:
        found = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(found))


def count(text: str, open_turns: int = 1) -> dict[str, int]:
    """A loop counts for each turn, and a branch as its longest way.

    The device waits for the host at a branch, and at each test of a loop whose length is not compiled in.
    Such a loop is taken to make `open_turns`.
    Each kernel is taken to read its operands and write its results once, but for a buffer that it updates.
    """
    computations: dict[str, dict[str, Instruction]] = {}
    for line in text.splitlines():
        if header := re.fullmatch(r"(ENTRY )?%(\S+) .*\{", line):
            own = computations["ENTRY" if header[1] else header[2]] = {}
        elif computations and (found := _INSTRUCTION.match(line)):
            name, shape, operation, operands, attributes = found.groups()
            own[name] = Instruction(shape, operation, re.findall(r"%([\w.-]+)", operands), attributes)

    def float64_work(step: Instruction, body: dict[str, Instruction]) -> int:
        if step.operation == "fusion":
            inner = computations[step.calls("calls")[0]]
            return sum(float64_work(part, inner) for part in inner.values())
        if step.operation in NO_ARITHMETIC or "f64[" not in step.shape:
            return 0
        return (body[step.operands[0]] if step.operation == "reduce" else step).sizes()[0][0]

    def moved_bytes(step: Instruction, body: dict[str, Instruction]) -> int:
        inner = computations[step.calls("calls")[0]] if step.operation == "fusion" else {}
        updates = [part for part in inner.values() if part.operation == "dynamic-update-slice"]
        arrays = Counter(size for own in (step, *map(body.get, step.operands)) if own for size in own.sizes())
        for update in updates:
            arrays.subtract(2 * update.sizes())
            arrays.update(inner[update.operands[1]].sizes())
        return sum(entries * bits * times for (entries, bits), times in (+arrays).items()) // 8

    def total(name: str) -> Counter[str]:
        found: Counter[str] = Counter()
        for step in (body := computations[name]).values():
            if step.operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes)
                turns, inner = int(known[1]) if known else open_turns, total(step.calls("body")[0])
                found.update({key: value * turns for key, value in inner.items()})
                found["waits"] += 0 if known else turns + 1
            elif step.operation in ("conditional", "call"):
                ways = map(total, step.calls("to_apply", "branch_computations", r"\w+_computation"))
                found.update(max(ways, key=lambda way: (way["launches"], way["bytes"])))
                found["waits"] += step.operation == "conditional"
            elif step.operation not in NO_KERNEL:
                found.update(launches=1, bytes=moved_bytes(step, body), float64=float64_work(step, body))
        return found

    found = total("ENTRY")
    return {name: found[name] for name in ("launches", "waits", "bytes", "float64")}


def outside_graphs(steps: str) -> int:
    """The loops and branches that the host runs, in XLA's listing of a program's steps."""
    return len(re.findall(r"^\d+: k(?:While|Conditional)\b", steps, re.MULTILINE))
