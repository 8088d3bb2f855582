"""An earlier release as a peer, in a process of its own."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

_ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def release(commit: str) -> Iterator[Callable[[str, str], np.ndarray] | None]:
    """From a cell's name and a call of `real_cells.py`, its result. None without the history."""
    with tempfile.TemporaryDirectory() as folder:
        export = ["git", "archive", f"--output={folder}/old.tar", commit, "jaxsum"]
        if not shutil.which("git") or subprocess.run(export, cwd=_ROOT, check=False).returncode:
            yield None
            return
        subprocess.run(["tar", "-xf", "old.tar"], cwd=folder, check=True)
        env = os.environ | {"PYTHONPATH": folder, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        command, pipe = [sys.executable, _ROOT / "benchmarks" / "real_cells.py"], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, text=True) as peer:
            assert peer.stdout.readline().startswith(folder), "it imported another jaxsum"

            def call(cell: str, name: str) -> np.ndarray:
                print(cell, name, file=peer.stdin, flush=True)
                return np.array(json.loads(peer.stdout.readline()))

            yield call
