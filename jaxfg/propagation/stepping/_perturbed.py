"""Steps under any forces: collocation, started from Lagrange's f and g series.

The unknowns are the accelerations at a step's nodes. The body's gravity is strong and cheap, so it
is swept over the nodes many times. The other forces are weak and dear, so an attempt samples them
once. If the path then moves enough to change them, the next attempt samples them again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg.propagation.stepping import _control
from jaxfg.propagation.stepping._collocation import collocation
from jaxfg.propagation.stepping._control import Control, Evidence
from jaxfg.propagation.stepping._exact import LONGEST
from jaxfg.propagation.stepping._model import Cut, Perturbed, breaks_behind, cut_at_break
from jaxfg.propagation.stepping._stepper import Leg, Node, Piece, Polynomial, Stepper, choose, exact_step
from jaxfg.propagation.stepping._waves import Waves
from jaxfg.series import Looped, dot, horner, lagrange_start, zonal

# Each sweep shrinks the error of the path about a hundredfold.
_SWEEPS_BEFORE, _SWEEPS_AFTER = 2, 4


class _Memory(NamedTuple):
    control: Control
    after: Array
    """Which breaks are behind."""
    pull: Array
    """`(nodes, 3)`: the whole acceleration in the last attempt."""
    small: Array
    """`(nodes, 3)`: the share of it that is not the body's, if the next attempt refines that one."""
    latest: Array
    """`(3,)`: the forces other than the field, at the end of the last step."""


class _Curve(NamedTuple):
    r: Array
    v: Array
    span: Array
    pull: Array
    kick: Array
    """The correction of the velocity at the end."""
    verdict: Array


def _apply(matrix: Any, rows: Array) -> Array:
    return jnp.matmul(matrix, rows, precision="highest")  # A GPU would round float32 further.


class PerturbedSteps(Stepper):
    def __init__(self, model: Perturbed, tol: Array) -> None:
        self.model = model._prepared()
        self.rule = collocation(model._nodes(), tol.dtype)
        self.tol, self.spectrum = lax.stop_gradient(tol), model._spectrum()
        self.degree, self.valid = model._nodes() + 1, (tol > 0) & (tol < 1)

    def start(self, state: Array, direction: Array) -> Node:
        node, zeros = super().start(state, direction), jnp.zeros((len(self.rule.nodes), 3), state.dtype)
        control = _control.first(self._rate(node))
        return node._replace(
            memory=_Memory(control, breaks_behind(self.model, direction), zeros, zeros, zeros[0])
        )

    def blank(self, node: Node) -> _Curve:
        return _Curve(node.r, node.v, node.t, node.memory.pull, node.v, node.t)

    def accepted(self, curve: _Curve) -> Array:
        return curve.verdict == _control.ACCEPTED

    def counted(self, curve: _Curve) -> Array:
        return curve.verdict != _control.REFINE

    def polynomial(self, curve: _Curve) -> Polynomial:
        unit = jnp.where(curve.span == 0, 1, curve.span)
        powers = _apply(self.rule.integrated, _apply(self.rule.terms, curve.pull)) * unit**2
        # The kick enters as x^3 - x^2, which changes nothing at the ends but the last velocity.
        low = jnp.stack([curve.r, curve.v * unit, -curve.kick * unit, curve.kick * unit])
        return Polynomial(powers + jnp.pad(low, ((0, len(powers) - len(low)), (0, 0))), 1 / unit)

    def step(self, node: Node, leg: Leg) -> Piece:
        memory, model, rate = node.memory, self.model, self._rate(node)
        refining = memory.control.samplings > 0
        planned, cut = self._plan(node, leg, rate)
        span = cut.h
        around = model._surroundings(node.t + self.rule.nodes * span)

        # The path along which to sample: under gravity, a rough field, and a guess at the rest.
        guess = self._series(node, span)
        small = jnp.where(refining, memory.small, _carried_along(memory.latest, node, guess))
        pull = jnp.where(refining, memory.pull, self._gravity(guess) + small)
        if model._has_field():
            r = self._positions(node, span, self._sweeps(node, span, pull, small, 1))
            rough = lax.stop_gradient(jax.vmap(model._rough_field)(around, lax.stop_gradient(r)))
            small = jnp.where(refining, small, small + rough)
            pull = self._gravity(r) + small
        pull = self._sweeps(node, span, pull, small, _SWEEPS_BEFORE)
        r, v = self._positions(node, span, pull), node.v + span * _apply(self.rule.velocity, pull)

        field, others = model._pulls(around, jnp.hstack([r, v]), memory.after)
        small = field + others
        almost = self._sweeps(node, span, self._gravity(r) + small, small, _SWEEPS_AFTER - 1)
        path = self._positions(node, span, almost)
        gravity = self._gravity(path)
        pull = gravity + small
        r_end = node.r + span * node.v + span**2 * _apply(self.rule.position[-1], pull)
        v_end = node.v + span * _apply(self.rule.velocity[-1], pull)

        # The work along the sampled path, and then across to the true end. For a force with a
        # potential that is exact, however far the two paths are apart.
        work = span * jnp.sum(self.rule.velocity[-1] * dot(small.T, v.T)) + dot(small[-1], r_end - r[-1])
        kick = self._kick(node, r_end, v_end, work)

        moved, radius2 = path - r, dot(node.r, node.r)
        speed2 = dot(node.v, node.v) * jnp.sqrt(radius2) / model.body.mu
        waves = self.spectrum.along(*lax.stop_gradient((r, v, abs(span)))) if self.spectrum else Waves()
        evidence = Evidence(
            node.t, span, planned, radius2, rate, speed2, gravity, field, others, moved, pull - almost, waves
        )
        verdict, control = _control.judge(
            memory.control, lax.stop_gradient(evidence), self.rule, self.tol, model._has_field()
        )
        onward = Node(
            node.t + span, r_end, v_end + kick, _Memory(control, cut.after, pull, small, others[-1])
        )
        again = node._replace(memory=_Memory(control, memory.after, pull, small, memory.latest))
        end = choose(verdict == _control.ACCEPTED, onward, again)
        return Piece(_Curve(node.r, node.v, span, pull, kick, verdict), end)

    def _rate(self, node: Node) -> Array:
        """The inverse of the time in which the position changes by about its own length."""
        r, v, mu = lax.stop_gradient((node.r, node.v, self.model.body.mu))
        inverse = 1 / dot(r, r)
        return jnp.sqrt((mu * jnp.sqrt(inverse) + dot(v, v)) * inverse)

    def _plan(self, node: Node, leg: Leg, rate: Array) -> tuple[Array, Cut]:
        """The length that error control proposes, and the step as the edges ahead cut it."""
        control, after = node.memory.control, node.memory.after
        planned = jnp.minimum(_control.proposal(control), LONGEST / rate)
        planned = jnp.minimum(planned, self.model._longest_step(rate))
        # The leg's last step ends with it, since a step is more exact at its end than within.
        remaining = abs(leg.end - lax.stop_gradient(node.t)) * (1 + 4 * jnp.finfo(rate.dtype).eps)
        h = leg.direction * jnp.minimum(planned, remaining)
        if self.model._has_switches():
            h *= self._share_before_switch(*lax.stop_gradient((node, h)))
        h = lax.stop_gradient(exact_step(node.t, h))
        return planned, cut_at_break(self.model, node.t, h, leg.direction, after)

    def _series(self, node: Node, span: Array) -> Array:
        """The positions at the nodes by the two-body f and g series, and the zonals' first term."""
        mu, elapsed = self.model.body.mu, self.rule.nodes * span
        f, g = lagrange_start(mu, node.r, node.v, elapsed)
        zonals = self.model.body._gravity(node.r, central=0.0)
        return f[:, None] * node.r + g[:, None] * node.v + (elapsed**2 / 2)[:, None] * zonals

    def _gravity(self, positions: Array) -> Array:
        return self.model.body._gravity(positions)

    def _positions(self, node: Node, span: Array, pull: Array) -> Array:
        return (
            node.r + (self.rule.nodes * span)[:, None] * node.v + span**2 * _apply(self.rule.position, pull)
        )

    def _sweeps(self, node: Node, span: Array, pull: Array, small: Array, count: int) -> Array:
        """Picard's iteration on the body's gravity, with the other forces held."""
        for _ in range(count):
            pull = self._gravity(self._positions(node, span, pull)) + small
        return pull

    def _kick(self, node: Node, r: Array, v: Array, work: Array) -> Array:
        """The change of `v` that balances the energy, whose error would grow along the track for ever after."""
        body, arithmetic = self.model.body, Looped(1, work.dtype)
        field = zonal.Field(body.mu, body.radius, body.zonals)
        before, scale = zonal.energy(arithmetic, field, node.r, node.v)
        after, _ = zonal.energy(arithmetic, field, r, v)
        return v * ((before + work - after) / jnp.maximum(dot(v, v), 0.01 * scale))

    def _share_before_switch(self, node: Node, h: Array) -> Array:
        """The share of the step `h` that lies before the first change of sign of a switch."""
        rule, model = self.rule, self.model
        r = self._positions(node, h, self._gravity(self._series(node, h)))
        values = jax.vmap(model._switches)(model._surroundings(node.t + rule.nodes * h), r)
        signs = _apply(rule.to_grid, values) > 0
        beyond = jnp.min(jnp.where(signs != signs[0], rule.grid[:, None], jnp.inf), axis=0)
        high = jnp.minimum(beyond, 1)
        low = jnp.maximum(high - rule.grid[2] / 2, rule.grid[0])
        powers = _apply(rule.powers, _apply(rule.terms, values))
        root = (low + high) / 2
        for _ in range(2):  # Newton's method.
            value, slope = horner(powers, root)
            root = jnp.clip(root - value / jnp.where(slope == 0, 1, slope), low, high)
        return lax.stop_gradient(jnp.min(jnp.where(beyond <= 1, root, 1)))


def _carried_along(force: Array, node: Node, positions: Array) -> Array:
    """`(nodes, 3)`: a force at the start of a step, turned with the orbit."""
    normal, inverse = jnp.cross(node.r, node.v), 1 / dot(node.r, node.r)
    normal *= lax.rsqrt(dot(normal, normal) + jnp.finfo(inverse.dtype).tiny ** 0.25)
    radial, along = dot(force, node.r) * inverse, dot(force, jnp.cross(normal, node.r)) * inverse
    return radial * positions + along * jnp.cross(normal, positions) + dot(force, normal) * normal
