"""The probability of collision on seeded encounters of every kind, against a 2-D quadrature and against counting.

python -m experiments.accuracy.encounters [ENCOUNTERS [COUNTED [AVOIDED]]]
"""

import collections
import sys

import jax
import numpy as np
from scipy import special

import jaxfg
from jaxfg import conjunctions
from jaxfg.estimation import Verdict

MU = 398600.4418
TWO_BODY = jaxfg.Body(MU, 6378.137)
COVARIANCES = "real", "diagonal", "thin", "flat", "no velocity"


def unit(vector):
    return vector / np.linalg.norm(vector)


def rtn_axes(state):
    radial, normal = unit(state[:3]), unit(np.cross(state[:3], state[3:]))
    return np.array([radial, np.cross(normal, radial), normal])


def stays_up(state):
    r, v = state.reshape(2, 3)
    momentum = np.cross(r, v)
    e = np.linalg.norm(np.cross(v, momentum) / MU - unit(r))
    return e < 0.85 and momentum @ momentum / MU / (1 + e) > 6500


def seeded_states(rng):
    """Two orbits through one point: low, eccentric or geostationary, and at 1 m/s to 15 km/s from each other."""
    while True:
        perigee, e = [(rng.uniform(6800, 7800), 0.002), (7000, rng.uniform(0.2, 0.73)), (42164, 0)][
            rng.choice(3)
        ]
        anomaly, p = rng.uniform(0, 2 * np.pi), perigee * (1 + e)
        radial, level = np.sqrt(MU / p) * np.array([e * np.sin(anomaly), 1 + e * np.cos(anomaly)])
        speed, kind = 10 ** rng.uniform(-3, 0.5), rng.choice(4)
        angle = [rng.uniform(0, np.pi), speed / level, 10 ** rng.uniform(-6, -2) * rng.choice(2), 0][kind]
        other = np.array([radial, level * np.cos(angle), level * np.sin(angle)])
        other += speed * [np.zeros(3), np.zeros(3), np.array([1, 0, 0]), unit(rng.normal(size=3))][kind]
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        position = turn[0] * p / (1 + e * np.cos(anomaly))
        states = np.array(
            [[*position, *(velocity @ turn)] for velocity in (np.array([radial, level, 0]), other)]
        )
        if stays_up(states[1]) and np.linalg.norm(states[1] - states[0]) > 1e-3:
            return states


def seeded_covariance(rng, state, kind):
    """A real one is a timing error, which lies along the orbit, and a smaller error in every component."""
    r, v = state.reshape(2, 3)
    rate = np.sqrt(MU / np.linalg.norm(r) ** 3)
    sigmas = 10 ** rng.uniform([-2.5, -1.5, -2.5], [-1, 0.7, -1])
    if kind == "thin":
        sigmas[[0, 2]] /= 100
    axes = np.kron(np.eye(2), rtn_axes(state))
    if kind in ("real", "thin"):
        timing = np.append(v, -(rate**2) * r) * sigmas[1] / np.linalg.norm(v)
        rest = sigmas[[0, 0, 2]]
        return np.outer(timing, timing) + axes.T @ np.diag(np.append(rest, rate * rest) ** 2) @ axes
    speeds = rate * sigmas[[1, 0, 2]] * (kind != "no velocity")
    sigmas[0] *= kind != "flat"
    return axes.T @ np.diag(np.append(sigmas, speeds) ** 2) @ axes


def seeded_encounter(seed):
    """The kind of covariance, and the states, covariances and radius, at the closest approach."""
    rng = np.random.default_rng(seed)
    states, kind = seeded_states(rng), COVARIANCES[seed % len(COVARIANCES)]
    covariances = np.array([seeded_covariance(rng, state, kind) for state in states])
    radius, along = rng.uniform(0.003, 0.03), unit(states[1, 3:] - states[0, 3:])
    miss = rng.multivariate_normal(np.zeros(3), covariances[:, :3, :3].sum(axis=0), check_valid="ignore")
    miss = miss * rng.uniform(0, 2.5) + rng.normal(0, 0.4 * radius, 3)
    states[1, :3] += miss - along * (along @ miss)
    return kind, (states, covariances, radius)


def planar_reference(states, covariances, radius):
    """The 2-D probability, by the trapezoidal rule across the disc's wide axis."""
    plane = np.linalg.svd((states[1, 3:] - states[0, 3:])[None])[2][1:]
    variances, axes = np.linalg.eigh(plane @ covariances[:, :3, :3].sum(axis=0) @ plane.T)
    narrow, wide = np.sqrt(np.maximum(variances, (1e-4 * radius) ** 2)) / radius
    y, x = abs(plane @ (states[1, :3] - states[0, :3]) @ axes) / radius
    angles = np.linspace(0, np.pi, 20_001)
    chord = np.sin(angles)
    across = special.ndtr((chord - y) / narrow) - special.ndtr((-chord - y) / narrow)
    density = np.exp(-(((np.cos(angles) - x) / wide) ** 2) / 2) / (wide * np.sqrt(2 * np.pi))
    return np.trapezoid(across * density * chord, angles)


def is_short_and_straight(states, covariances, radius):
    """By plain bounds that share nothing with jaxfg's: over three sigmas, nothing moves by a tenth of the narrowest."""
    combined = covariances.sum(axis=0)
    speed, distance = np.linalg.norm(states[1, 3:] - states[0, 3:]), np.linalg.norm(states[0, :3])
    narrowest, _, widest = np.sqrt(np.linalg.eigvalsh(combined[:3, :3]).clip(0))
    seconds, rate = (3 * widest + radius) / speed, np.sqrt(MU / distance**3)
    drift = 3 * max(np.sqrt(np.trace(combined[3:, 3:])), rate * widest) * seconds
    return rate * seconds < 0.01 and drift + (3 * widest) ** 2 / distance < 0.1 * max(narrowest, radius / 3)


def assessed(seed):
    kind, parts = seeded_encounter(seed)
    return kind, parts, jax.device_get(conjunctions.assess(conjunctions.Encounter(*parts)))


def counted(parts, trials):
    return jax.device_get(
        conjunctions.monte_carlo(conjunctions.Encounter(*parts), jax.random.key(1), trials, TWO_BODY)
    )


def after_avoidance(parts, limit=1e-6):
    """The status of a burn an hour ahead, and the independent 2-D probability after it over the limit."""
    plan = jax.device_get(conjunctions.avoid(conjunctions.Encounter(*parts), -3600.0, limit))
    if plan.status != Verdict.OK:
        return Verdict(plan.status), np.nan
    r, v = (plan.encounter.states[1] - plan.encounter.states[0]).reshape(2, 3)
    closest = jax.device_get(plan.encounter.after(-(r @ v) / (v @ v)))
    return Verdict.OK, planar_reference(closest.states, closest.covariances, parts[2]) / limit


def main(count=20_000, to_count=300, to_avoid=200):
    straight, others, statuses = [], [], collections.Counter()
    for seed in range(count):
        kind, parts, risk = assessed(seed)
        statuses[kind, Verdict(risk.status).name] += 1
        if not is_short_and_straight(*parts):
            others.append((seed, kind, parts, risk))
        elif (reference := planar_reference(*parts)) > 1e-10:
            straight.append((np.nan_to_num(abs(risk.pc / reference - 1), nan=np.inf), seed, kind, reference))
    print(*(f"{kind}, {status}: {n}" for (kind, status), n in sorted(statuses.items())), sep="\n")
    print(f"{len(straight):,} are short and straight, with Pc over 1e-10. The worst:", flush=True)
    for error, seed, kind, reference in sorted(straight)[::-1][:8]:
        print(f"  seed {seed}, {kind}: {error:.1%} from {reference:.2e}", flush=True)

    ratios = []
    likely = [row for row in others if np.fmax(row[3].pc, row[3].pc_2d) > 5e-3 and np.isfinite(row[3].pc)]
    for seed, kind, parts, risk in likely[:to_count]:
        count = counted(parts, 20_000)
        if risk.status == Verdict.OK or risk.pc < count.low:
            ratios.append(
                (
                    (risk.pc + 1e-12) / (np.clip(risk.pc, count.low, count.high) + 1e-12),
                    seed,
                    kind,
                    risk.pc,
                    count.pc,
                )
            )
    print(
        f"{len(likely[:to_count])} others were counted. Pc over the nearest end of the 95% interval, at the extremes:"
    )
    for ratio, seed, kind, pc, share in sorted(ratios)[:6] + sorted(ratios)[-6:]:
        print(f"  seed {seed}, {kind}: {ratio:.2f} ({pc:.2e} against {share:.2e})", flush=True)

    risky = [seed for _, seed, _, reference in straight if reference > 1e-5][:to_avoid]
    plans = {seed: after_avoidance(seeded_encounter(seed)[1]) for seed in risky}
    print("Avoidance:", collections.Counter(status.name for status, _ in plans.values()))
    print("  without a burn:", [seed for seed, (status, _) in plans.items() if status != Verdict.OK])
    worst = sorted((ratio, seed) for seed, (status, ratio) in plans.items() if status == Verdict.OK)[-4:]
    print(
        "  the highest Pc after one, over the limit:",
        *(f"{ratio:.3f} (seed {seed})" for ratio, seed in worst),
    )


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    main(*map(int, sys.argv[1:]))
