"""The same problems for heyoka and diffrax. They work in canonical units, and take and give km and s."""

import diffrax
import heyoka as hy
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg

LENGTH = float(jaxfg.earth().radius)
TIME = (LENGTH**3 / float(jaxfg.earth().mu)) ** 0.5
UNITS = np.array([LENGTH] * 3 + [LENGTH / TIME] * 3)


def zonal_acceleration(x, y, z, zonals):
    """Written to need few products of series, which is what heyoka's time depends on."""
    z2 = z**2
    s = x**2 + y**2 + z2
    u = s**-1.5
    if len(zonals) == 1:
        j = -1.5 * zonals[0] * u / s
        plane = j * (1 - 5 * (z2 / s)) - u
        return plane * x, plane * y, (plane + 2 * j) * z
    before, last, radial, polar = u, 3 * (z * u) / s, -u, 0.0
    for n, zonal in enumerate(zonals, 2):
        before, last = last, ((2 * n + 1) / n * (z * last) - (n + 1) / n * before) / s
        radial, polar = radial + zonal * last, polar - zonal * before
    return radial * x, radial * y, radial * z + polar


def zonal_system(body, variational=False):
    variables = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    rates = (*variables[3:], *zonal_acceleration(*variables[:3], [float(j) for j in body.zonals]))
    system = list(zip(variables, rates, strict=True))
    return hy.var_ode_sys(system, hy.var_args.vars) if variational else system


def geopotential_system(degree, angle, spin):
    """EGM2008 on an Earth that is turned by `angle + spin * t` about the z axis."""
    x, y, z, vx, vy, vz = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    turn = angle + spin * TIME * hy.time
    c, s = hy.cos(turn), hy.sin(turn)
    a, b, az = hy.model.egm2008_acc([c * x + s * y, c * y - s * x, z], degree, degree, mu=1.0, a=1.0)
    return [(x, vx), (y, vy), (z, vz), (vx, c * a - s * b), (vy, s * a + c * b), (vz, az)]


def _scales(width):
    return np.concatenate([UNITS, np.outer(UNITS, 1 / UNITS).ravel()])[:width]


def tolerance(order):
    """The tolerance at which heyoka picks this order. Its steps depend on nothing else."""
    return 1.01 * np.exp(-2.0 * (order - 1))


def heyoka_one_by_one(system, tol, kind=float, **options):
    """A function from `(N, 6)` states and `(T,)` times to `(N, T, width)` rows."""
    integrator = hy.taylor_adaptive(system, np.ones(6, kind), tol=kind(tol), fp_type=kind, **options)
    state, width = integrator.state, len(integrator.state)
    blank, scales = state.copy(), _scales(width)

    def run(states, times):
        rows, grid = np.empty((len(states), len(times), width)), np.asarray(times, kind) / kind(TIME)
        for row, start in zip(rows, states.astype(kind) / UNITS, strict=True):
            integrator.time = kind(0)
            state[:], state[:6] = blank, start
            if len(times) == 1:
                integrator.propagate_until(grid[0])
                row[0] = state
            else:
                row[:] = integrator.propagate_grid(grid)[-1]
        return rows * scales

    return run


def heyoka_batches(system, tol, lanes=8):
    """As `heyoka_one_by_one`, in SIMD batch mode, with members of like period together."""
    integrator = hy.taylor_adaptive_batch(system, np.ones((6, lanes)), tol=tol, fast_math=True)
    state, width = integrator.state, len(integrator.state)
    blank, scales = state.copy(), _scales(width)

    def run(states, times):
        starts = states / UNITS
        energy = np.sum(starts[:, 3:] ** 2, axis=1) / 2 - 1 / np.linalg.norm(starts[:, :3], axis=1)
        order = np.pad(np.argsort(energy), (0, -len(states) % lanes), mode="edge").reshape(-1, lanes)
        rows, grid = np.empty((len(states), len(times), width)), np.tile(times[:, None] / TIME, lanes)
        for members in order:
            integrator.set_time(0.0)
            state[:], state[:6] = blank, starts[members].T
            if len(times) == 1:
                integrator.propagate_until(grid[0, 0])
                rows[members, 0] = state.T * scales
            else:
                rows[members] = integrator.propagate_grid(grid)[-1].transpose(2, 0, 1) * scales
        return rows

    return run


def diffrax_end(body):
    """A function from one state, an end time and a tolerance to the end state, by Dopri8."""
    zonals = [float(j) for j in body.zonals]
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([*y[3:], *zonal_acceleration(*y[:3], zonals)]))

    def run(state, end, tol):
        control = diffrax.PIDController(rtol=tol, atol=tol)
        solution = diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0.0, end / TIME, None, state / UNITS, stepsize_controller=control
        )
        return solution.ys[0] * UNITS

    return run


def diffrax_batch(body):
    return jax.jit(jax.vmap(diffrax_end(body), (0, None, None)))
