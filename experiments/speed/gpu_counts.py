"""What one step costs on a GPU, counted from the program that XLA compiles for an A100 with no device.

    pip install "jax[cuda13]" && python -m experiments.speed.gpu_counts [W1 W3 W9 W12 W13 W14 memory catalogue]

Nothing runs on a GPU. The roofline is an upper bound from the makers' peak figures: a step takes the
longer of its arithmetic and its traffic to memory, and 3 µs for each kernel of each tile.
"""

import os
import re
import sys
from pathlib import Path

os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_gpu_autotune_level=0")

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import jaxfg
from experiments.orbits import DAY, TIMES, ScaledDrag, low_orbits, thrust_and_drag
from experiments.speed.hlo import Program
from jaxfg._backend import Workload, layout_for
from jaxfg._backend._gpu import _STEPS_A_FLAG
from jaxfg.propagation import expected_steps

# Float64 operations and bytes a second, from NVIDIA's data sheets.
CARDS = {"A100": (9.7e12, 2.04e12), "H100": (34e12, 3.35e12), "RTX 4090": (1.29e12, 1.01e12)}
LAUNCH, EPOCH, MILLION = 3e-6, jaxfg.Epoch.parse("2024-01-01"), 10**6


def squares(states, factor):
    model = jaxfg.ForceModel(None, [ScaledDrag(factor)])
    return (jaxfg.propagate(states, TIMES, model).states[..., 0] ** 2).sum()


def fitted(state):
    seen = jax.numpy.tile(state[:3], (len(TIMES), 1))  # The program does not depend on their values.
    return jaxfg.estimation.fit(
        state, jaxfg.estimation.Measurements(jaxfg.estimation.position, TIMES, seen, 0.01)
    )


# Each with the members of one tile on a GPU and on a CPU.
WORKLOADS = {
    "W1": (lambda y: jaxfg.propagate(y, DAY), 65536, 344),
    "W2": (lambda y: jaxfg.propagate(y, np.linspace(0, DAY, 1441)), None, None),
    "W3": (lambda y: jaxfg.transition(y, DAY), 65536, 88),
    "W4": (jax.grad(lambda y: jaxfg.propagate(y, DAY).states[:, 0].sum()), 65536, 88),
    "W9": (lambda y: jaxfg.propagate(y, DAY, jaxfg.ForceModel(None, [thrust_and_drag])), 32768, 40),
    "W12": (lambda y: jaxfg.propagate(y, TIMES), 32768, 344),
    "W13": (lambda y: jax.grad(squares, (0, 1))(y, 1.0), 4096, 16),
    "W14": (jax.vmap(fitted), 1024, 24),
    "W11": (lambda y: jaxfg.propagate(y, DAY, jaxfg.full_earth(EPOCH, 20)), None, None),
}


def on_an_a100(function, count):
    """XLA's CUDA plugin carries a description of the card, which is enough to compile for it."""
    plugin = next(Path(jax.__file__).parent.parent.glob("jax_plugins/xla_cuda*/xla_cuda_plugin.so"))
    content = plugin.read_bytes()
    name = content.index(
        b'"NVIDIA A100-SXM4-80GB"', content.index(b'device_description_str: "NVIDIA A100-SXM4-80')
    )
    description = re.split(b"\0", content[content.rindex(b"\0", 0, name) + 1 : name + 9999])[0].decode()
    devices = get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices
    whole = jax.NamedSharding(jax.sharding.Mesh(devices, "gpu"), jax.P())
    return jax.jit(function).lower(jax.ShapeDtypeStruct((count, 6), float, sharding=whole)).compile()


def one_step(compiled, count, trips=None):
    """The kernels, the bytes and the operations for each member, and the steps for each flag."""
    program = Program(compiled.as_text())
    kernels = list(program.kernels(program.step(trips).called("body")))
    traffic = sum(program.traffic(*kernel) for kernel in kernels)
    work = sum(program.arithmetic(kernel) for kernel, _ in kernels)
    return len(kernels), traffic / count, work / count, program.step(trips).trips


def counts(name):
    function, tile, cpu_tile = WORKLOADS[name]
    kernels, traffic, work, trips = one_step(on_an_a100(function, tile), tile, _STEPS_A_FLAG)
    cpu_work = one_step(jax.jit(function).lower(low_orbits(cpu_tile)).compile(), cpu_tile)[2]
    steps = float(WORKLOADS["W9" if name in ("W9", "W13") else "W1"][0](low_orbits(64)).steps.mean())
    print(f"{name}: {kernels} kernels, {traffic:,.0f} bytes and {work:,.0f} operations a member", end="")
    print(f" ({cpu_work:,.0f} on a CPU); a flag in {trips} steps")
    for card, (speed, bandwidth) in CARDS.items():
        seconds = max(work / speed, traffic / bandwidth) + kernels * LAUNCH / tile
        print(f"  {card}: at most {1e-6 / (seconds * steps):.2f} million orbit-days a second", flush=True)


def memory():
    for name in "W2", "W3", "W11":
        used = on_an_a100(WORKLOADS[name][0], MILLION).memory_analysis()
        print(
            f"{name}, a million members: {used.temp_size_in_bytes / 1e9:.2f} GB beside the result", flush=True
        )


def catalogue():
    """A million mixed orbits, in the tiles that a GPU would get, with their steps counted on the CPU."""
    rng = np.random.default_rng(0)
    kinds = np.array([(7000, 0.01), (26560, 0.01), (42164, 0.0), (6900, 0.73)])  # Perigee and eccentricity.
    perigee, e = kinds[rng.choice(4, MILLION, p=[0.4, 0.2, 0.3, 0.1])].T * rng.uniform(1, 1.03, (2, MILLION))
    states = jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, *rng.uniform(0, 3, (4, MILLION))))
    steps = np.asarray(jaxfg.propagate(states, DAY).steps)
    costs = jax.vmap(lambda y: expected_steps(y, np.array([DAY]), jaxfg.earth()))(states)
    tile = layout_for("gpu").tile(MILLION, Workload())
    longest = np.maximum.reduceat(steps[np.argsort(costs)], np.arange(0, MILLION, tile))
    done = tile * np.sum(np.ceil(longest / 16) * 16 + 1)
    print(f"A mixed catalogue does {done / steps.sum():.2f} times the steps that it needs")


if __name__ == "__main__":
    jaxfg.configure()
    for word in sys.argv[1:] or ["W1", "W3", "W9", "W12", "W13", "W14", "memory", "catalogue"]:
        {"memory": memory, "catalogue": catalogue}.get(word, lambda word=word: counts(word))()
