"""Which workarounds the installed JAX gains from, as `experiments.speed.probes` measures. See docs/backend.md."""

import jax

# From 0.12 on XLA compiles loops into one function by itself. Asking it to can abort the process, and gains nothing.
ONE_FUNCTION = jax.__version_info__ < (0, 12)
KERNELS_APART = not ONE_FUNCTION
# From 0.12.2 on it does so only for a loop of at most 512 kernels, and of about 10,000 operations within them.
SMALL_LOOPS_ONLY = jax.__version_info__ >= (0, 12, 2)
SHARED_DIVISORS = jax.__version_info__ >= (0, 11)
BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 12)
# Before 0.12, a lone orbit's looped partials under J2 run five times as long, and compile hardly sooner. This many
# multiplications, which is enough for J2 alone, are then unrolled.
LONE_UNROLL_LIMIT = 1000 if jax.__version_info__ < (0, 12) else 0
# Before 0.12 these passes take a fifth of the time to compile a lone orbit under many forces, and it runs no faster.
_LOOP_PASSES = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
LONE_ORBIT_OPTIONS = {"xla_disable_hlo_passes": _LOOP_PASSES} if jax.__version_info__ < (0, 12) else None
LAPACK_CAN_HANG = jax.__version_info__ < (0, 11, 2)
WRONG_ARCTANGENT = jax.__version_info__ < (0, 12)
# A flag that XLA does not know ends the process, so flags go only to the versions that were tried.
KNOWN_FLAGS = jax.__version_info__ <= (0, 12, 2)
