"""Print what XLA's GPU compiler makes of each public kernel, and exit 1 if a count got worse."""

import argparse
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import workloads
from benchmarks.gpu import compiler
from benchmarks.gpu.calls import CALLS, Call
from jaxsum._backend.tiling import gpu_tiling
from jaxsum._model.arguments import Scenarios

RECORD = Path(__file__).with_name("counts.json")
GPUS = ("A100", "T4", "H100")
# The assembler's patch releases move these a little. All other counts must not rise at all.
SLACK = {"instructions": 1.03, "scratch": 1.03, "registers": 1.1}
_LANES_A_CLOCK = 128  # Each multiprocessor has four schedulers, which issue to 32 threads each.

_UNCOUNTED = ("unread loops", "unknown loops", "library calls")

Row = dict[str, int]


def measure(call: Call, gpu: compiler.Gpu) -> Row:
    """Scratch bytes and machine instructions are those of one scenario."""
    with jax.enable_x64(call.dtype == "float64"):
        gains, alpha, snr_db = workloads.standard(1 << 16, call.users, call.dtype)
        nodes = call.nodes(Scenarios(gains.T, alpha, snr_db))
        counts = compiler.count(call.function, call.shapes, gpu, nodes)
    return {
        "kernels": counts.kernels,
        "copies": counts.copies,
        "loops": counts.loops,
        "data loops": counts.data_loops,
        "branches": counts.branches,
        "sorts": counts.sorts,
        "scratch": round(counts.scratch / call.scenarios),
        "instructions": round(counts.instructions.total() / call.scenarios),
        "registers": counts.registers,
        "spilled bytes": counts.spilled_bytes,
        "unread loops": counts.open_loops,
        "unknown loops": counts.unknown_loops,
        "library calls": counts.library_calls,
    }


def throughput_bound(row: Row, gpu: compiler.Gpu) -> float:
    """Scenarios a second if every scheduler issued an instruction at every clock."""
    clocks = gpu.limit("core_count") * gpu.limit("clock_rate_ghz") * 1e9
    return clocks * _LANES_A_CLOCK / row["instructions"]


def regressions(call: Call, row: Row, recorded: Row | None) -> Iterator[str]:
    """The counts that are worse than the recorded ones, or past the memory budget."""
    if row["scratch"] * call.scenarios > gpu_tiling().budget:
        yield f"{row['scratch']:,} B of scratch a scenario is past the budget"
    if recorded is None:
        yield "nothing is recorded: run with --record"
        return
    for name, count in row.items():
        if count > recorded[name] * SLACK.get(name, 1):
            yield f"{name} rose from {recorded[name]:,} to {count:,}"


def _shown(row: Row, gpu: compiler.Gpu) -> list[str]:
    """The counts and the bound. Where some work cannot be counted, they say so."""
    cells = {name: f"{count:,}" for name, count in row.items()}
    if not any(row[name] for name in _UNCOUNTED):
        return [*cells.values(), f"{throughput_bound(row, gpu):.1e}"]
    return [
        *(cells | {"instructions": f"at least {cells['instructions']}"}).values(),
        "not counted",
    ]


def _missed(call: Call, row: Row) -> str:
    targets = (call.targets or {}).items()
    return ", ".join(f"{name} ≤ {most:,}" for name, most in targets if row[name] > most)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="only the calls whose names start with these patterns"
    )
    parser.add_argument("--gpu", choices=GPUS, action="append", help="only this GPU")
    parser.add_argument("--record", action="store_true", help=f"write the counts to {RECORD.name}")
    options = parser.parse_args()
    record = json.loads(RECORD.read_text())
    # Each release of JAX has a compiler of its own, so only like is held to like.
    is_known = jax.__version__ in record or options.record
    faults = [] if is_known else [f"nothing is recorded for JAX {jax.__version__}"]
    chosen = [x for x in CALLS if re.match("|".join(options.names), x.name)]
    if not chosen:
        parser.error(f"no call's name starts with {' or '.join(options.names)}")
    for gpu in map(compiler.Gpu, options.gpu or GPUS):
        print(
            f"\n{gpu.name}, JAX {jax.__version__}. Counts of the compiler's output: nothing ran.\n"
        )
        recorded = record.setdefault(jax.__version__, {}).setdefault(gpu.name, {})
        for place, call in enumerate(x for x in chosen if gpu.name == "A100" or x.targets):
            row = measure(call, gpu)
            if place == 0:
                _print_row("call", *row, "bound, scenarios/s", "target missed")
                _print_row(*["---"] * (len(row) + 3))
            _print_row(call.name, *_shown(row, gpu), _missed(call, row))
            if options.record:
                recorded[call.name] = row
            if is_known:
                found = regressions(call, row, recorded.get(call.name))
                faults += [f"{gpu.name}, {call.name}: {fault}" for fault in found]
    if options.record:
        RECORD.write_text(json.dumps(record, indent=1) + "\n")
    print(*faults, sep="\n", file=sys.stderr)
    return int(bool(faults))


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    sys.exit(main())
