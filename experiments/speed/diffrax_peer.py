"""The same problems for diffrax, by Dopri8 in canonical units. All take and give km and s."""

import diffrax
import jax
import jax.numpy as jnp
import optimistix

import jaxfg
from experiments.speed.canonical import LENGTH, TIME, UNITS, zonal_acceleration


def term_of(body, force=None):
    zonals = [float(j) for j in body.zonals]

    def slope(t, y, _):
        acceleration = jnp.stack(zonal_acceleration(*y[:3], zonals))
        if force is not None:
            acceleration += force(t * TIME, y * UNITS) * (TIME**2 / LENGTH)
        return jnp.concatenate([y[3:], acceleration])

    return diffrax.ODETerm(slope)


def term_of_model(model):
    """With jaxfg's own evaluation of the forces, since diffrax has none."""

    def slope(t, y, _):
        return jnp.concatenate([y[3:], model.acceleration(t * TIME, y * UNITS) * (TIME**2 / LENGTH)])

    return diffrax.ODETerm(slope)


def solve(term, state, end, tol, **options):
    control = diffrax.PIDController(rtol=tol, atol=tol)
    solution = diffrax.diffeqsolve(
        term, diffrax.Dopri8(), 0.0, end / TIME, None, state / UNITS, stepsize_controller=control, **options
    )
    return solution.ys * UNITS


def end_state(body, force=None):
    """A function from one state, an end time and a tolerance to the end state."""
    term = term_of(body, force)
    return lambda state, end, tol: solve(term, state, end, tol)[0]


def batch(body):
    return jax.jit(jax.vmap(end_state(body), (0, None, None)))


def states_at(state, times, tol):
    """Under J2, at increasing times. It can be differentiated in forward mode."""
    options = {"saveat": diffrax.SaveAt(ts=times / TIME), "adjoint": diffrax.ForwardMode(), "throw": False}
    return solve(term_of(jaxfg.earth()), state, times[-1], tol, **options)


def with_matrices(state, times, tol):
    matrices, states = jax.jacfwd(lambda y: (states_at(y, times, tol),) * 2, has_aux=True)(state)
    return states, matrices


def until(function, state, end, tol):
    """The state at the first zero of `function(t, state)`, under J2."""
    event = diffrax.Event(
        lambda t, y, args, **_: function(t * TIME, y * UNITS), optimistix.Newton(rtol=1e-12, atol=1e-10)
    )
    return solve(term_of(jaxfg.earth()), state, end, tol, event=event)[0]


def fit(guess, times, positions, sigma, tol):
    """Gauss-Newton, until a step is under a tenth of a sigma. That leaves far less than a hundredth."""

    def improve(carry):
        state, _, count = carry
        states, matrices = with_matrices(state, times, tol)
        partials = matrices[:, :3].reshape(-1, 6) * UNITS / sigma
        gradient = (positions - states[:, :3]).ravel() / sigma @ partials
        step = jnp.linalg.solve(partials.T @ partials, gradient)
        return state + step * UNITS, step @ gradient, count + 1

    return jax.lax.while_loop(lambda c: (c[1] > 0.01) & (c[2] < 10), improve, (guess, jnp.inf, 0))[0]


def kalman_filter(guess, covariance, times, positions, sigma, tol):
    """The last state of an extended Kalman filter, with Joseph's update."""

    def advance(carry, row):
        (state, covariance), (elapsed, position) = carry, row
        (state,), (matrix,) = with_matrices(state, elapsed[None], tol)
        covariance = matrix @ covariance @ matrix.T
        gain = jnp.linalg.solve(covariance[:3, :3] + sigma**2 * jnp.eye(3), covariance[:3]).T
        kept = jnp.eye(6) - jnp.pad(gain, ((0, 0), (0, 3)))
        covariance = kept @ covariance @ kept.T + sigma**2 * gain @ gain.T
        return (state + gain @ (position - state[:3]), covariance), None

    return jax.lax.scan(advance, (guess, covariance), (jnp.diff(times, prepend=0.0), positions))[0][0]
