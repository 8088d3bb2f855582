"""Run by test_sharding.py, with two CPU devices."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._backend.devices import Devices

BY_ROW = PartitionSpec("rows")
CALLS = {
    "sum_rate": lambda g, s: jaxsum.sum_rate(g, 0.5, s),
    "gradient": jax.grad(lambda g, s: jaxsum.sum_rate(g, 0.5, s).sum()),
    "optimal_alpha": lambda g, s: jaxsum.optimal_alpha(g, s).rate,
    "user_rates": lambda g, s: jaxsum.user_rates(g, 0.5, s).rate,
    "sum_rate_grid": lambda g, _: jaxsum.sum_rate_grid(g, [0.2, 0.5], [10.0]),
    "simulate": lambda g, s: jaxsum.simulate(jax.random.key(0), g, 0.5, s, draws=8).rate,
}


def check_result(found, expected):
    assert [len(x.data) for x in found.addressable_shards] == [len(expected) // 2] * 2
    assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


def check_no_gather(function, *arguments):
    text = jax.jit(function).lower(*arguments).compile().as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute|all-reduce.*\[\d", text)


def main():
    random = np.random.default_rng(0)
    arrays = random.uniform(0.1, 2, (16, 3)).astype("f"), random.uniform(0, 20, 16).astype("f")
    explicit, auto = (
        jax.make_mesh((2,), ("rows",), (x,)) for x in (AxisType.Explicit, AxisType.Auto)
    )
    for name, call in CALLS.items():
        print(name, flush=True)
        expected = call(*arrays)
        for mesh in (explicit, auto)[: 1 if name in ("user_rates", "simulate") else 2]:
            placed = jax.device_put(arrays, NamedSharding(mesh, BY_ROW))
            with jax.set_mesh(mesh):
                check_result(call(*placed), expected)
            if name in ("sum_rate", "optimal_alpha"):
                check_result(call(*placed), expected)
                shapes = [(1 << 20, *x.shape[1:]) for x in placed]
                large = [jax.ShapeDtypeStruct(x, "f", sharding=placed[0].sharding) for x in shapes]
                check_no_gather(call, *large)
        if name in ("sum_rate", "gradient", "optimal_alpha"):
            each = jax.shard_map(call, mesh=auto, in_specs=BY_ROW, out_specs=BY_ROW)
            check_result(jax.jit(each)(*placed), expected)

    by_row = NamedSharding(auto, BY_ROW)
    named_by_jit = jax.jit(CALLS["sum_rate"], in_shardings=by_row)
    check_result(named_by_jit(*arrays), CALLS["sum_rate"](*arrays))
    check_no_gather(named_by_jit, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in large))

    # An argument that all rows share gets the sum of their gradients.
    placed = jax.device_put(arrays, NamedSharding(explicit, BY_ROW))
    in_alpha = jax.grad(lambda alpha, g, s: jaxsum.sum_rate(g, alpha, s).sum())
    with jax.set_mesh(explicit):
        found = in_alpha(0.5, *placed)
    assert_allclose(found, in_alpha(0.5, *arrays), rtol=1e-5)

    def network(gains, snr_db):
        links = jaxsum.cellular.links_from_gains(
            gains.reshape(len(gains), 1, -1) * np.array([[[1], [0.3]]], "f")
        )
        return jaxsum.cellular.mean_rate(links, 0.5, snr_db[:, None])

    for mesh in (explicit, auto):
        with jax.set_mesh(mesh):
            found = jax.jit(network)(*jax.device_put(arrays, NamedSharding(mesh, BY_ROW)))
        check_result(found, jax.jit(network)(*arrays))

    second = jax.devices()[1]
    assert len(Devices.in_use().each) == 2
    assert jaxsum.sweep(drops=4, alpha=0.5, scheme="mus", beamformer="zf").device == "2 × cpu"
    with jax.default_device(second):
        assert Devices.in_use().each == (second,)
        assert jaxsum.sweep(drops=4, alpha=0.5, scheme="mus", beamformer="zf").device == "cpu"
    print("all hold")


if __name__ == "__main__":
    main()
