"""A kernel's machine code, from NVIDIA's assembler and disassembler."""

import collections
import functools
import importlib.util
import re
import subprocess
from pathlib import Path
from typing import NamedTuple


class MachineCode(NamedTuple):
    """That of one thread."""

    instructions: collections.Counter
    """By mnemonic. Both sides of a branch count, and a loop counts once a trip."""
    registers: int
    spilled_bytes: int
    open_loops: int
    """Loops whose trip count could not be read. Each counts once."""


@functools.cache
def _tool(name: str) -> Path:
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    return next(path for folder in folders for path in Path(folder).glob(f"*/bin/{name}"))


def _as_one_module(modules: list[str]) -> str:
    """The disassembler takes longer to start than to work, so it gets all kernels at once."""
    header = re.compile(r"^\.(?:version|target|address_size) .*\n", re.M)
    declared = r"func\s+(?:\(.*?\)\s*)?|(?:global|shared|const) (?:\.\w+ |\d+ )*"
    own_symbol = re.compile(rf"^(?:\.\w+ )*?\.(?:{declared})([\w$]+)", re.M)
    parts = header.findall(modules[0])
    for place, text in enumerate(modules):
        for name in set(own_symbol.findall(text)):
            text = re.sub(rf"(?<![\w$]){re.escape(name)}(?![\w$])", f"{name}_of_{place}", text)
        parts.append(header.sub("", text))
    return "".join(parts)


def assemble(folder: Path) -> dict[str, MachineCode]:
    """The kernels of a folder's PTX files, by name."""
    modules = [path.read_text() for path in sorted(folder.glob("*.ptx"))]
    text = _as_one_module([x for x in modules if ".entry" in x])
    ptx, cubin = folder / "all.ptx", folder / "all.cubin"
    ptx.write_text(text)
    target = re.search(r"\.target (\w+)", text)[1]
    command = [_tool("ptxas"), "--verbose", "-arch", target, ptx, "-o", cubin]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    listing = subprocess.check_output([_tool("nvdisasm"), "--print-code", cubin], text=True)
    kernels = {}
    for name, code in re.findall(r"^\.text\.(\w+):$(.*?)(?=^\.text\.|\Z)", listing, re.M | re.S):
        own = log[log.index(f"entry function '{name}'") :]
        instructions, open_loops = count_instructions(code)
        registers = int(re.search(r"Used (\d+) registers", own)[1])
        spilled = int(re.search(r"(\d+) bytes spill stores", own)[1])
        kernels[name] = MachineCode(instructions, registers, spilled, open_loops)
    return kernels


def count_instructions(code: str) -> tuple[collections.Counter, int]:
    """What a thread executes of this listing, and the number of loops that stayed open."""
    lines, labels = [], {}
    for label, line in re.findall(r"^(\.L\w+):|/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", code, re.M):
        if label:
            labels[label] = len(lines)
        else:
            lines.append(line)
    # Behind the last exit stand padding, and the routines for rare cases of a division.
    lines = lines[: 1 + max(i for i, line in enumerate(lines) if "EXIT" in line)]
    times, open_loops = [1] * len(lines), 0
    for end, line in enumerate(lines):
        branch = re.search(r"BRA.*\((\.L\w+)\)", line)
        if branch and (start := labels[branch[1]]) <= end:
            trips = _trips(lines[:start], lines[start : end + 1])
            open_loops += trips is None
            times[start : end + 1] = [x * (trips or 1) for x in times[start : end + 1]]
    counts = collections.Counter()
    for line, executed in zip(lines, times, strict=True):
        counts[re.sub(r"^@\S+ ", "", line).split()[0]] += executed
    return counts, open_loops


def _trips(before: list[str], loop: list[str]) -> int | None:
    """Of a loop that steps a counter from one constant to another."""
    number = r"(-?0x[0-9a-f]+|U?RZ)"
    for line in reversed(loop):
        test = re.search(rf"ISETP\.(?:NE|EQ|GE|LT)\S* U?P\d, U?PT, (U?R\d+)\S*, {number},", line)
        step = test and _last(rf"I?ADD\S* {test[1]}, (?:U?P\w, )*{test[1]}\S*, {number}", loop)
        first = step and _last(rf"^\S+ {test[1]}, (.*)", before)
        start = first and re.fullmatch(
            rf"(?:U?RZ, U?RZ, )?(?:{number}|SRZ|-RZ, RZ, 0, 0)", first[1]
        )
        if start and _value(step[1]) and (span := _value(test[2]) - _value(start[1] or "RZ")):
            return max(1, -(-span // _value(step[1])))
    return None


def _last(pattern: str, lines: list[str]) -> re.Match | None:
    return next(filter(None, (re.search(pattern, line) for line in reversed(lines))), None)


def _value(operand: str) -> int:
    return 0 if operand.endswith("RZ") else int(operand, 16)
