"""What a newcomer waits for: the first command, and the first call."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks import workloads
from benchmarks.speed.timing import Result, seconds, shown

_UMA = f"sweep {workloads.UMA_FILE} --values path-loss-db"
_PANEL = "network --scenario uma --array 8x8x2 --ports 32 --user-antennas 4 --link nr"
_COMMANDS = {
    "the README's sweep of pairs": (
        f"{_UMA} --tx-dbm 40 --noise-dbm -95 --out rates.csv --plot rates.png",
        (4, 1.8),
    ),
    "the sweep of `make demo`": (
        f"{_UMA} --snr-db 135 --scheme mus --antennas 2,4,8,16 --max-users 2,4,8 --admit span "
        "--plot demo.png",
        (5, None),
    ),
    "`network` on 32 antennas in 20 dimensions": (
        "network --scenario uma --rows 4 --antennas 32 --dimensions 20 --max-users 12 --admit span "
        "--link nr --csi-error-db -10",
        (None, None),
    ),
    "the README's `network`, with handsets": (_PANEL, (8, 2.2)),
    "the same under ten levels of traffic": (f"{_PANEL} --traffic-mbps 20:200:20", (10, 3)),
    "`compare` on 200 draws": ("compare --users 10 --antennas 4 --draws 200", (10, None)),
}
"""Each one's flags, and its targets with an empty cache and when run again."""
_ROUNDS = 2


def _process(folder: str, *arguments: str) -> float:
    """The seconds of a new Python, with its cache in `folder`."""
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    command = [sys.executable, *arguments]
    return seconds(
        lambda: subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
    )


def first_commands() -> Iterator[Result]:
    for name, (flags, targets) in _COMMANDS.items():
        imports, command, times = ["-c", workloads.IMPORTS], ["-m", "jaxsum", *flags.split()], []
        for _ in range(_ROUNDS):
            with tempfile.TemporaryDirectory() as folder:
                times.append([_process(folder, *x) for x in (imports, command, command)])
        unit, *both = map(min, zip(*times, strict=True))
        for when, own, target in zip(("empty cache", "run again"), both, targets, strict=True):
            detail = f"{shown(own)} against {shown(unit)}"
            yield Result(
                f"{name}, {when}", "importing the libraries", own / unit, target, False, detail
            )


def first_call() -> Iterator[Result]:
    fair, plain = (
        min(workloads.first_call(x, 16, 10) for _ in range(_ROUNDS))
        for x in ("fair_weights(gains, 10.0)", "sum_rate(gains, 0.6, 10.0)")
    )
    detail = f"{shown(fair)} against {shown(plain)}"
    yield Result("first `fair_weights`", "the first `sum_rate`", fair / plain, 4, False, detail)
