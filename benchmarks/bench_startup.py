"""What a newcomer waits for: the first command, and the first call."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import workloads
from timing import Result, seconds, shown

_FLAGS = "--values path-loss-db --tx-dbm 40 --noise-dbm -95 --out rates.csv --plot rates.png"
_ROUNDS = 3


def _process(folder: str, *arguments: str) -> float:
    """The seconds of a new Python, with its cache in `folder`."""
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    command = [sys.executable, *arguments]
    return seconds(
        lambda: subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
    )


def first_command() -> Iterator[Result]:
    sweep, times = ["-m", "jaxsum", "sweep", str(workloads.UMA_FILE), *_FLAGS.split()], []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            times.append([_process(folder, *x) for x in (["-c", workloads.IMPORTS], sweep, sweep)])
    imports, cold, warm = map(min, zip(*times, strict=True))
    against = "importing JAX, PyArrow and Matplotlib"
    for work, own, target in (("with an empty cache", cold, 5), ("run again", warm, 2)):
        detail = f"{shown(own)} against {shown(imports)}"
        yield Result(f"the UMa sweep, {work}", against, own / imports, target, False, detail)


def first_call() -> Iterator[Result]:
    fair, plain = (
        min(workloads.first_call(x, 16, 10) for _ in range(_ROUNDS))
        for x in ("fair_weights(gains, 10.0)", "sum_rate(gains, 0.6, 10.0)")
    )
    detail = f"{shown(fair)} against {shown(plain)}"
    yield Result("first `fair_weights`", "the first `sum_rate`", fair / plain, 4, False, detail)
