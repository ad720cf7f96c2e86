"""Run by test_devices.py in processes of its own: sharded.py [COORDINATOR RANK]"""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxfg

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
jaxfg.configure()
if sys.argv[1:]:
    jax.distributed.initialize(
        sys.argv[1],
        num_processes=2,
        process_id=int(sys.argv[2]),
        coordinator_bind_address=sys.argv[1],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )

RADII = np.linspace(6000, 42000, 64)  # The first is under the surface, and all differ in their steps.
STATES = np.column_stack([RADII, np.zeros((64, 3)), 600 / RADII**0.5, np.ones(64)])
SPLIT = PartitionSpec("orbits")


def end(states, method=jaxfg.FG(1e-9, 6)):  # noqa: B008
    return jaxfg.propagate(states, 3000.0, method=method).states


def slope(states):
    return jax.grad(lambda y: jax.numpy.nansum(end(y, jaxfg.RK4(100.0))))(states)


def check(function, mesh, expected):
    states = jax.make_array_from_callback(STATES.shape, NamedSharding(mesh, SPLIT), STATES.__getitem__)
    program = jax.jit(function).lower(states).compile()
    assert not re.search(r" (all-\w+|all-to-all|collective-\w+|reduce-scatter)\(", program.as_text())
    for shard in program(states).addressable_shards:
        assert shard.data.shape == (16, 6)
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-9, atol=1e-9)


auto, explicit = (jax.make_mesh((4,), ("orbits",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit))
ends = np.asarray(end(STATES))
assert np.isnan(ends[0]).all() and np.isfinite(ends[-1]).all()
check(end, explicit, ends)
if not sys.argv[1:]:
    check(jax.vmap(end), auto, ends)
    slopes = np.asarray(jax.jit(slope)(STATES))
    check(jax.vmap(slope), explicit, slopes)
    check(jax.shard_map(slope, mesh=auto, in_specs=SPLIT, out_specs=SPLIT), auto, slopes)
print("same on", jax.device_count(), "devices in", jax.process_count())
