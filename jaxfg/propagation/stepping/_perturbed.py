"""Steps under any forces: collocation, started from Lagrange's f and g series.

The unknowns are the accelerations at a step's nodes. The body's gravity is strong and cheap, so it
is swept over the nodes many times. The other forces are weak and costly, so an attempt samples them
once. If the path then moves enough to change them, the next attempt samples them again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._tracing import choose, frozen
from jaxfg.propagation.stepping import _control
from jaxfg.propagation.stepping._collocation import apply, collocation
from jaxfg.propagation.stepping._control import Control, Evidence
from jaxfg.propagation.stepping._exact import LONGEST
from jaxfg.propagation.stepping._extra import ExtraVariables
from jaxfg.propagation.stepping._linearised import Interval, with_implicit_derivative
from jaxfg.propagation.stepping._lookout import Landing, Lookout
from jaxfg.propagation.stepping._model import Perturbed, Sides, cut_at_jump, initial_sides, with_acceleration
from jaxfg.propagation.stepping._stepper import (
    Leg,
    Node,
    Piece,
    Polynomial,
    Stepper,
    exact_step,
    failed_unless,
)
from jaxfg.propagation.stepping._waves import Waves
from jaxfg.series import Looped, dot, horner, lagrange_start, zonal

# Each sweep shrinks the error of the path about a hundredfold.
_SWEEPS_BEFORE, _SWEEPS_AFTER = 2, 4
_STALE_WORK = 0.1  # Times the tolerance and the squared speed.
_USUAL_STEP = 0.6  # In units of 1 / rate.


class _Memory(NamedTuple):
    control: Control
    sides: Sides
    caution: Any
    """That of the `Lookout`, if there is one."""
    accelerations: Array
    """`(nodes, 3 + K)`: the whole acceleration in the last attempt, and the rates of any extra variables."""
    perturbations: Array
    """`(nodes, 3)`: the share of it that is not the body's, if the next attempt refines that one."""
    latest: Array
    """`(3,)`: the forces other than the field, at the end of the last step."""


class _CollocatedStep(NamedTuple):
    r: Array
    v: Array
    span: Array
    accelerations: Array
    energy_correction: Array
    """The change of the velocity at the end that balances the energy."""
    verdict: Array
    landing: Any = ()


class PerturbedSteps(Stepper):
    def __init__(self, model: Perturbed, tol: Array, is_differentiated: bool) -> None:
        self.differentiable_model, self.is_forward = model._prepared(), model._has_forward_mode()
        # A step is found with no derivative, and then given one.
        self.model = frozen(self.differentiable_model)
        self.profile = self.model._profile()
        self.lookout = Lookout.of(self.differentiable_model, is_differentiated)
        self.rule = collocation(self.profile.nodes, tol.dtype)
        self.tol, self.spectrum = lax.stop_gradient(tol), model._profile().spectrum()
        self.degree, self.valid = self.profile.nodes + 1, (tol > 0) & (tol < 1)
        self.has_extra = model._layout is not None
        self.width = 6 + (model._layout.size if model._layout else 0)

    def start(self, state: Array, direction: Array) -> Node:
        node, zeros = super().start(state, direction), jnp.zeros((len(self.rule.nodes), 3), state.dtype)
        control, sides = _control.first(self._rate(node)), initial_sides(self.model, direction)
        sides, caution = self.lookout.start(state, direction, sides) if self.lookout else (sides, ())
        rates = jnp.zeros((len(zeros), len(node.v)), state.dtype)
        return node._replace(memory=_Memory(control, sides, caution, rates, zeros, zeros[0]))

    def placeholder(self, node: Node) -> _CollocatedStep:
        landing = Landing(node.t, node.t, node.memory.sides.modes) if self.lookout else ()
        return _CollocatedStep(node.r, node.v, node.t, node.memory.accelerations, node.r, node.t, landing)

    def failure(self, end: Node) -> Array | int:
        return self.lookout.failure(end.memory.caution) if self.lookout else super().failure(end)

    def accepted(self, curve: _CollocatedStep) -> Array:
        return curve.verdict == _control.ACCEPTED

    def counted(self, curve: _CollocatedStep) -> Array:
        return curve.verdict != _control.REFINE

    def polynomial(self, curve: _CollocatedStep) -> Polynomial:
        unit = jnp.where(curve.span == 0, 1, curve.span)
        rate = 1 / unit
        # XLA never repeats a division. Without one, it would find the terms again for each power.
        terms = apply(self.rule.terms, curve.accelerations)
        powers = apply(self.rule.integrated, terms[:, :3] / (rate * rate))
        # The energy correction enters as x^3 - x^2, which changes nothing at the ends but the last velocity.
        low = jnp.stack(
            [curve.r, curve.v[:3] * unit, -curve.energy_correction * unit, curve.energy_correction * unit]
        )
        orbit = Polynomial(powers + jnp.pad(low, ((0, len(powers) - len(low)), (0, 0))), rate)
        if not self.has_extra:
            return orbit
        once = self.rule.powers / np.arange(1, len(terms) + 1, dtype=terms.dtype)[:, None]
        return orbit._replace(extra=jnp.vstack([curve.v[3:], apply(once, terms[:, 3:]) / rate]))

    def step(self, node: Node, leg: Leg) -> Piece:
        curve, memory = self._attempt(lax.stop_gradient(node), leg)
        curve, end = self.replay(self.checkpoint(node), curve, leg)
        is_accepted = self.accepted(curve)
        if self.lookout:
            end = self.lookout.stopped(end, memory.caution)
        if self.has_extra:
            reached = lax.stop_gradient((end.t, jnp.concatenate([end.r, end.v]), end.memory))
            end = failed_unless(self.model._is_within_limits(*reached), end)
        onward = choose(is_accepted, end, self.checkpoint(node))
        return Piece(curve, onward._replace(memory=memory._replace(sides=onward.memory)))

    def checkpoint(self, node: Node) -> Node:
        return node._replace(memory=node.memory.sides)

    def replay_data(self, curve: _CollocatedStep) -> _CollocatedStep:
        return curve

    def replay(self, node: Node, replay_data: _CollocatedStep, leg: Leg) -> Piece:
        found, sides = lax.stop_gradient((replay_data, node.memory))
        if not len(sides.passed) and not len(sides.modes):
            # Only a jump can move a step's time, and the forces' derivatives by it cost as much as all the others.
            node = node._replace(t=lax.stop_gradient(node.t))
        cut = cut_at_jump(self.differentiable_model, node.t, found.span, leg.direction, sides)
        interval = Interval(node.t, node.r, node.v, cut.h, sides)
        accelerations = with_implicit_derivative(
            found.accelerations, self.differentiable_model, interval, self.is_forward
        )
        r, v = interval.end(self.rule, accelerations)
        curve = found._replace(r=node.r, v=node.v, span=interval.span, accelerations=accelerations)
        end, after = (
            Node(node.t + interval.span, r, with_acceleration(v, found.energy_correction)),
            lax.stop_gradient(cut.sides),
        )
        if self.lookout:
            end = self.lookout.landed(end, accelerations[-1], found.landing, sides)
            after = after._replace(modes=found.landing.modes)
        return Piece(curve, end._replace(memory=after))

    def _attempt(self, start: Node, leg: Leg) -> tuple[_CollocatedStep, _Memory]:
        memory, model, rule, rate = start.memory, self.model, self.rule, self._rate(start)
        refining = memory.control.samplings > 0
        planned, span = self._plan(start, leg, rate)
        whole = Interval(start.t, start.r, start.v, span, memory.sides)
        node, interval = start._replace(v=start.v[:3]), whole._replace(v=start.v[:3])  # The orbit alone.
        environment = model._environment(interval.times(rule))
        extra = ExtraVariables(model, rule, self.tol, whole, environment)

        # The path along which to sample: under gravity, a rough field, and a guess at the rest.
        guess = self._series(node, span)
        perturbations = jnp.where(refining, memory.perturbations, _carried_along(memory.latest, node, guess))
        accelerations = jnp.where(refining, memory.accelerations[:, :3], self._gravity(guess) + perturbations)
        if rough_field := self.profile.rough_field:
            r = interval.positions(rule, self._sweeps(interval, accelerations, perturbations, 1))
            perturbations = jnp.where(
                refining, perturbations, perturbations + jax.vmap(rough_field)(environment, r)
            )
            accelerations = self._gravity(r) + perturbations
        accelerations = self._sweeps(interval, accelerations, perturbations, _SWEEPS_BEFORE)
        r, v = interval.positions(rule, accelerations), interval.velocities(rule, accelerations)

        sampled = jnp.hstack([r, v])
        if self.has_extra:
            swept = extra.along(sampled, jnp.where(refining, memory.accelerations[:, 3:], 0))
            sampled = jnp.hstack([sampled, swept.values])
        field, others = model._accelerations(environment, sampled, memory.sides)
        others = others[:, :3]
        perturbations = field + others
        almost = self._sweeps(interval, self._gravity(r) + perturbations, perturbations, _SWEEPS_AFTER - 1)
        path = interval.positions(rule, almost)
        gravity = self._gravity(path)
        accelerations = gravity + perturbations
        r_end, v_end = interval.end(rule, accelerations)

        # The work along the sampled path, and then across to the true end. For a force with a
        # potential that is exact, however far the two paths are apart.
        work = span * jnp.sum(rule.velocity[-1] * dot(perturbations.T, v.T)) + dot(
            perturbations[-1], r_end - r[-1]
        )
        if self.profile.has_functions:
            work += self._work_of_time(interval, accelerations, others, v, r_end - r[-1], rate)
        energy_correction = self._energy_correction(node, r_end, v_end, work)

        rates, extra_error = accelerations, None
        if self.has_extra:
            best = interval.states(rule, accelerations)
            swept = extra.along(best, swept.rates)
            rates, extra_error = jnp.hstack([accelerations, swept.rates]), extra.error(best, swept)

        path_change, radius2 = path - r, dot(node.r, node.r)
        speed2 = dot(node.v, node.v) * jnp.sqrt(radius2) / model.body.mu
        waves = self.spectrum.along(r, v, abs(span)) if self.spectrum else Waves()
        evidence = Evidence(
            t=node.t,
            span=span,
            planned=planned,
            radius2=radius2,
            rate=rate,
            speed2=speed2,
            gravity=gravity,
            field=field,
            others=others,
            path_change=path_change,
            last_sweep=accelerations - almost,
            waves=waves,
            extra_error=extra_error,
        )
        verdict, control = _control.judge(memory.control, evidence, rule, self.tol, self.profile.has_field)
        latest = jnp.where(verdict == _control.ACCEPTED, others[-1], memory.latest)
        curve = _CollocatedStep(start.r, start.v, span, rates, energy_correction, verdict)
        after = _Memory(control, memory.sides, memory.caution, rates, perturbations, latest)
        if not self.lookout:
            return curve, after
        # A zero is placed on the best path. If there is none to place, the sampled one saves evaluating again.
        states = whole.states(rule, rates) if len(memory.sides.modes) else sampled
        return self._overruled(self.lookout, start, leg, curve, after, states)

    def _overruled(
        self, lookout: Lookout, node: Node, leg: Leg, curve: _CollocatedStep, after: _Memory, states: Array
    ) -> tuple[_CollocatedStep, _Memory]:
        """The attempt and its memory, once the lookout has ruled on the `states` at its nodes."""
        before, interval = node.memory, Interval(node.t, node.r, node.v, curve.span, node.memory.sides)
        cut = cut_at_jump(self.model, node.t, curve.span, leg.direction, before.sides)
        times = interval.times(self.rule)
        ruling = lookout.examine(
            before.caution, times, states, before.sides, leg.direction, ~cut.at_jump, True
        )

        # Neither a hop nor an attempt that ran past something tells how long a step can be.
        untaught = before._replace(control=before.control._replace(samplings=0 * node.t))
        after = choose(ruling.is_void | ruling.is_hop, untaught, after)
        curve = curve._replace(verdict=jnp.where(ruling.is_void, _control.REJECTED, curve.verdict))
        hop = curve._replace(
            span=0 * node.t,
            accelerations=jnp.broadcast_to(curve.accelerations[0], curve.accelerations.shape),
            energy_correction=0 * node.r,
            verdict=_control.ACCEPTED + 0 * node.t,
        )
        curve = choose(ruling.is_hop, hop, curve)

        r, v = interval._replace(span=curve.span).end(self.rule, curve.accelerations)
        end = Node(node.t + curve.span, r, with_acceleration(v, curve.energy_correction))
        sides = choose(ruling.is_hop, before.sides, cut.sides)
        landing, caution = lookout.landing(ruling, end, curve.accelerations[-1], sides)
        caution = choose(self.accepted(curve), caution, ruling.retried)
        return curve._replace(landing=landing), after._replace(caution=caution)

    def _rate(self, node: Node) -> Array:
        """The inverse of the time in which the position changes by about its own length."""
        r, v, mu = lax.stop_gradient((node.r, node.v, self.model.body.mu))
        inverse = 1 / dot(r, r)
        return jnp.sqrt((mu * jnp.sqrt(inverse) + dot(v, v)) * inverse)

    def _plan(self, node: Node, leg: Leg, rate: Array) -> tuple[Array, Array]:
        """The length that error control proposes, and the step as the edges ahead cut it."""
        control, sides = node.memory.control, node.memory.sides
        planned = jnp.minimum(_control.proposal(control), LONGEST / rate)
        planned = jnp.minimum(planned, self.profile.longest_step(rate))
        # The leg's last step ends with it, since a step is more exact at its end than within.
        remaining = abs(leg.end - node.t) * (1 + 4 * jnp.finfo(rate.dtype).eps)
        h = leg.direction * jnp.minimum(planned, remaining)
        if self.profile.edges:
            h *= self._share_before_edge(self.profile.edges, node, h)
        if self.lookout:
            h = leg.direction * jnp.minimum(abs(h), node.memory.caution.longest)
        return planned, cut_at_jump(self.model, node.t, exact_step(node.t, h), leg.direction, sides).h

    def _series(self, node: Node, span: Array) -> Array:
        """The positions at the nodes by the two-body f and g series, and the zonals' first term."""
        mu, elapsed = self.model.body.mu, self.rule.nodes * span
        f, g = lagrange_start(mu, node.r, node.v, elapsed)
        zonals = self.model.body._gravity(node.r, central=0.0)
        return f[:, None] * node.r + g[:, None] * node.v[:3] + (elapsed**2 / 2)[:, None] * zonals

    def _gravity(self, positions: Array) -> Array:
        return self.model.body._gravity(positions)

    def _sweeps(self, interval: Interval, accelerations: Array, perturbations: Array, count: int) -> Array:
        """Picard's iteration on the body's gravity, with the other forces held."""
        for _ in range(count):
            accelerations = self._gravity(interval.positions(self.rule, accelerations)) + perturbations
        return accelerations

    def _work_of_time(
        self, interval: Interval, accelerations: Array, forces: Array, v: Array, gap: Array, rate: Array
    ) -> Array:
        """What the work along the sampled path lacks if the `forces` change with the time itself.

        `v` are that path's velocities, and `gap` is from its end to the true one. Error control keeps small what the
        forces' change with the position can explain, so any more is from the time, and the true path's work is right.
        """
        lag = interval.velocities(self.rule, accelerations) - v
        lack = interval.span * jnp.sum(self.rule.velocity[-1] * dot(forces.T, lag.T)) - dot(forces[-1], gap)
        # A force that changes fast takes many short steps, and what each of them leaves out would add up.
        shortness = jnp.minimum((interval.span * rate / _USUAL_STEP) ** 2, 1)
        explained = _STALE_WORK * self.tol * dot(interval.v, interval.v) * shortness
        return lack - jnp.clip(lack, -explained, explained)

    def _energy_correction(self, node: Node, r: Array, v: Array, work: Array) -> Array:
        """The change of `v` that balances the energy, whose error would grow along the track for ever after."""
        body, arithmetic = self.model.body, Looped(1, work.dtype)
        field = zonal.Field(body.mu, body.radius, body.zonals)
        before, scale = zonal.energy(arithmetic, field, node.r, node.v)
        after, _ = zonal.energy(arithmetic, field, r, v)
        return v * ((before + work - after) / jnp.maximum(dot(v, v), 0.01 * scale))

    def _share_before_edge(self, edges: Callable[..., Array], node: Node, h: Array) -> Array:
        """The share of the step `h` that lies before the first change of sign of the `edges`."""
        rule, model = self.rule, self.model
        interval = Interval(node.t, node.r, node.v, h, node.memory.sides)
        coasting = jnp.pad(self._gravity(self._series(node, h)), ((0, 0), (0, len(node.v) - 3)))
        environment, states = model._environment(interval.times(rule)), interval.states(rule, coasting)
        values = jax.vmap(lambda at, state: edges(at, state, interval.sides))(environment, states)
        signs = apply(rule.to_grid, values) > 0
        beyond = jnp.min(jnp.where(signs != signs[0], rule.grid[:, None], jnp.inf), axis=0)
        high = jnp.minimum(beyond, 1)
        low = jnp.maximum(high - rule.grid[2] / 2, rule.grid[0])
        powers = apply(rule.powers, apply(rule.terms, values))
        root = (low + high) / 2
        for _ in range(2):  # Newton's method.
            value, slope = horner(powers, root)
            root = jnp.clip(root - value / jnp.where(slope == 0, 1, slope), low, high)
        return jnp.min(jnp.where(beyond <= 1, root, 1))


def _carried_along(force: Array, node: Node, positions: Array) -> Array:
    """`(nodes, 3)`: a force at the start of a step, turned with the orbit."""
    normal, inverse = jnp.cross(node.r, node.v), 1 / dot(node.r, node.r)
    normal *= lax.rsqrt(dot(normal, normal) + jnp.finfo(inverse.dtype).tiny ** 0.25)
    radial, along = dot(force, node.r) * inverse, dot(force, jnp.cross(normal, node.r)) * inverse
    return radial * positions + along * jnp.cross(normal, positions) + dot(force, normal) * normal
