"""The report of `jaxsum check`: the machine and the findings, fit for a bug report."""

import itertools
import os
import platform
import subprocess

import jax

from jaxsum._backend.devices import Devices
from jaxsum._cli.console import say
from jaxsum._version import __version__
from jaxsum._workflows.check import accuracy, compiler
from jaxsum._workflows.check.accuracy import Finding

# CUDA 13 needs this driver, and has dropped the GPUs before this compute capability.
_CUDA_13_DRIVER, _CUDA_13_CAPABILITY = 580, 7.5
_ROW = "| {:<20} | {:<32} | {:<9} | {:<16} | {:<7} | {:>12} | {:<6} |"
_TITLES = "function", "case", "precision", "worst error", "promise", "scenarios/s", "result"


def versions() -> str:
    """The versions of jaxsum, JAX, Python and the system."""
    python, system = platform.python_version(), platform.platform(terse=True)
    return f"jaxsum {__version__}, JAX {jax.__version__}, Python {python}, {system}"


def idle_gpu_advice() -> str | None:
    """What to do if an NVIDIA GPU is present and JAX does not use it."""
    gpu = None if jax.default_backend() == "gpu" else _first_nvidia_gpu()
    if gpu is None:
        return None
    name, driver, capability = gpu
    recent = _leading_number(driver) >= _CUDA_13_DRIVER
    extra = "cuda13" if recent and _leading_number(capability) >= _CUDA_13_CAPABILITY else "cuda12"
    hiding = [name for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES") if name in os.environ]
    settings = "".join(f" {name}={os.environ[name]} is set, which may hide it." for name in hiding)
    return (
        f"An NVIDIA GPU is present ({name}, driver {driver}), and JAX is not using it. "
        f'Install the extra {extra}: pip install ".[{extra}]" in jaxsum\'s folder.{settings}'
    )


def _first_nvidia_gpu() -> tuple[str, str, str] | None:
    """The first GPU's name, driver and compute capability. Old drivers cannot tell the last."""
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):
        command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
        try:
            listed = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
            name, driver, *capability = listed.stdout.partition("\n")[0].strip().split(", ")
        except (OSError, subprocess.SubprocessError, ValueError):
            continue
        return name, driver, "".join(capability)
    return None


def _leading_number(version: str) -> float:
    try:
        return float(".".join(version.split(".")[:2]))
    except ValueError:
        return 0


def print_check() -> bool:
    """Print each row as it is found, and return whether every promise holds."""
    devices = Devices.in_use()
    say(versions())
    say(f"Devices: {devices}")
    if advice := idle_gpu_advice():
        say(advice)
    failed = 0
    for kind, device in {device.device_kind: device for device in reversed(devices.each)}.items():
        header = _ROW.format(*_TITLES)
        for line in (
            "",
            f"On {kind}:",
            "",
            header,
            "".join(c if c == "|" else "-" for c in header),
        ):
            say(line)
        for finding in itertools.chain(accuracy.findings(device), compiler.findings(device)):
            say(_row(finding))
            failed += not finding.holds
    say("")
    say("Errors are against float64 on the CPU, over the promised range. Speeds are for ordinary")
    say("cells, once compiled. For simulate, they are against sum_rate, and in draws a second.")
    say("On a CPU, large calls are also compiled without XLA's library fusions, which JAX 0.10.2")
    say("can get wrong. If such a row fails, set XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type=")
    say(f"{failed} of the promises failed." if failed else "Every promise holds.")
    return not failed


def _row(finding: Finding) -> str:
    function, case, precision, error, limit, unit, per_second = finding
    measured = f"{error:.2g} {unit}", f"{limit:g}", f"{per_second:,.0f}"
    return _ROW.format(function, case, precision, *measured, "ok" if finding.holds else "FAILED")
