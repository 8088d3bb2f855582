"""The findings of `jaxsum check`, as a table that a bug report can take as it is."""

from jaxsum._backend.devices import Devices
from jaxsum._cli.console import say
from jaxsum._workflows import host
from jaxsum._workflows.check import Finding, findings

_ROW = "| {:<13} | {:<32} | {:<9} | {:<16} | {:<7} | {:>12} | {:<6} |"
_TITLES = "function", "case", "precision", "worst error", "promise", "scenarios/s", "result"


def print_check() -> bool:
    """Print each row as it is found, and return whether every promise holds."""
    devices = Devices.in_use()
    say(host.versions())
    say(f"Devices: {devices}")
    if advice := host.idle_gpu_advice():
        say(advice)
    failed = 0
    for kind, device in {x.device_kind: x for x in reversed(devices.each)}.items():
        header = _ROW.format(*_TITLES)
        for line in (
            "",
            f"On {kind}:",
            "",
            header,
            "".join(c if c == "|" else "-" for c in header),
        ):
            say(line)
        for finding in findings(device):
            say(_row(finding))
            failed += not finding.holds
    say("")
    say("Errors are against float64 on the CPU, over the promised range. Speeds are for ordinary")
    say("cells, once compiled. For simulate, they are against sum_rate, and in draws a second.")
    say(f"{failed} of the promises failed." if failed else "Every promise holds.")
    return not failed


def _row(finding: Finding) -> str:
    function, case, precision, error, limit, unit, per_second = finding
    measured = f"{error:.2g} {unit}", f"{limit:g}", f"{per_second:,.0f}"
    return _ROW.format(function, case, precision, *measured, "ok" if finding.holds else "FAILED")
