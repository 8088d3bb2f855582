"""Several devices. JAX fixes their number as it starts, so the checks run in a new process."""

from pathlib import Path

from cases import python


def test_sharded_arguments_on_two_devices():
    script = Path(__file__).with_name("on_two_devices.py")
    done = python(script, env={"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"})
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "all hold"
