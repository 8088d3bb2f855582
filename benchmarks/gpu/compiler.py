"""Compile for a GPU that is not there, and count what XLA made. Nothing runs."""

import collections
import functools
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.gpu import machine_code

Nodes = dict[str, tuple[int, int]]
"""By a loop's name, the nodes that it must pass, and how many a row of its table holds."""


class Gpu(NamedTuple):
    """A target of the compiler, described by the file of that name beside this one."""

    name: str

    @property
    def description(self) -> str:
        return Path(__file__).with_name(f"{self.name.lower()}.txtpb").read_text()

    def limit(self, name: str) -> float:
        return float(re.search(rf"\b{name}: (\S+)", self.description)[1])

    @functools.cache  # noqa: B019
    def sharding(self) -> NamedSharding:
        jax.devices()  # Loads the plugins.
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=self.description, topology="1x1x1"
        )
        return NamedSharding(Mesh(topology.devices, ("gpu",)), PartitionSpec())


class Counts(NamedTuple):
    """Those of one program."""

    kernels: int
    copies: int
    """Within the device's memory."""
    loops: int
    data_loops: int
    """Loops whose trip count is data, each trip of which makes the host wait."""
    branches: int
    sorts: int
    scratch: int
    """In bytes."""
    instructions: collections.Counter
    """Over all threads, by mnemonic."""
    registers: int
    spilled_bytes: int
    open_loops: int
    """Loops in machine code whose trips could not be read. Each counts once."""
    unknown_loops: int
    """Loops of data whose trips on this workload are not known. Each counts once."""
    library_calls: int
    """Kernels of cuBLAS and the like, whose instructions are not counted."""


def lower(function: Callable[..., Any], shapes: Any, gpu: Gpu) -> Any:
    """`function` for arguments of these types, on that GPU."""
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=gpu.sharding()), shapes
    )
    return jax.jit(function).lower(*placed)


def count(function: Callable[..., Any], shapes: Any, gpu: Gpu, nodes: Nodes) -> Counts:
    """A loop named in `nodes` runs until it has passed so many. Any other of data runs once."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm-gpu|ptx"}
        # The counts come from `assemble`, so XLA's own machine code need not be good.
        compiled = lower(function, shapes, gpu).compile(
            options | {"xla_gpu_disable_gpuasm_optimizations": True}
        )
        code = machine_code.assemble(Path(folder))
        thunks = next(Path(folder).glob("*thunk_sequence.txt")).read_text()
    text = compiled.as_text()
    launches = list(_launches(thunks, _executions(text, nodes)))
    instructions = collections.Counter()
    for name, threads in launches:
        instructions.update({x: n * threads for x, n in code[name].instructions.items()})
    loops = [line for line in text.splitlines() if " while(" in line]
    library_calls = len(re.findall(r"\d: k(?:CustomCall|Gemm|CublasLt)", thunks))
    return Counts(
        kernels=len(launches) + library_calls,
        copies=len(re.findall(r"\d: kCopy", thunks)),
        loops=len(loops),
        data_loops=sum("known_trip_count" not in loop for loop in loops),
        branches=text.count(" conditional("),
        sorts=len(re.findall(r" sort\(|custom_call_target=\S*[sS]ort", text)),
        scratch=compiled.memory_analysis().temp_size_in_bytes,
        instructions=instructions,
        registers=max(x.registers for x in code.values()),
        spilled_bytes=sum(x.spilled_bytes for x in code.values()),
        open_loops=sum(x.open_loops for x in code.values()),
        unknown_loops=sum(_trips(x, nodes) is None for x in loops),
        library_calls=library_calls,
    )


def _executions(text: str, nodes: Nodes) -> dict[str, int]:
    """How often each operation of a compiled program runs, by the name that its kernel has."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)", text, re.M)
    lines = {name: body.splitlines() for _, name, body in blocks}
    executions = {}

    def visit(computation: str, times: int) -> None:
        for line in lines[computation]:
            executions[re.sub(r"\W", "_", re.search(r"%(\S+)", line)[1])] = times
            if loop := re.search(r" while\(.*condition=%([^\s,]+), body=%([^\s,]+)", line):
                for called in loop.groups():
                    visit(called, times * (_trips(line, nodes) or 1))
            elif branches := re.search(r"branch_computations=\{(.*?)\}", line):
                for called in re.findall(r"%([^\s,]+)", branches[1]):
                    visit(called, times)

    visit(next(name for entry, name, _ in blocks if entry), 1)
    return executions


def _trips(loop: str, nodes: Nodes) -> int | None:
    if known := re.search(r'known_trip_count":\{"n":"(\d+)', loop):
        return int(known[1])
    for name, (count, a_row) in nodes.items():
        if re.search(rf'op_name="[^"]*{name}/while"', loop):
            rows = int(re.search(r"s32\[(\d+)\]", loop)[1])
            return -(-count // (rows * a_row))
    return None


def _launches(thunks: str, executions: dict[str, int]) -> Iterator[tuple[str, int]]:
    """Each launch's kernel, and its threads over all executions. JAX's lines word them apart."""
    for line in re.findall(r"\d: k(?:Custom)?Kernel .*?\] (.*)", thunks):
        kernel = re.match(r"(?:kernel\s*=\s*)?(\w+)", line)[1]
        operation = re.search(r"profile_annotation\s*=\s*([^\s,]+)", line)
        sizes = re.findall(r"[\[{](\d+), (\d+), (\d+)[\]}]", line)[:2]
        threads = math.prod(int(size) for axes in sizes for size in axes)
        name = re.sub(r"\W", "_", operation[1]) if operation else kernel
        yield kernel, threads * executions.get(name, 1)
