"""All that changes the Earth's field with time alone, summed on the host into one table."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks
from jaxfg.bodies import egm2008
from jaxfg.forces import _tide_terms
from jaxfg.forces._bodies import SolidTides, elastic_tides
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._harmonics import Attraction, attraction
from jaxfg.forces._now import Now
from jaxfg.forces._variable import VariableField
from jaxfg.frames import DEFAULT_SPAN, Dated, Environment, Epoch, Table, checked_epoch, checked_span, rotate

OCEAN_DEGREE = 30
_SPACING = 5400.0  # s. A wave of half a day is then interpolated to a part in 10,000.
_ELASTIC_LOVE = 0.3
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


class _Coefficients(Dated):
    """Rows of C, and then of S, with the orders of each degree from 2 on."""

    table: Table
    degree: int = eqx.field(static=True)

    def __init__(self, epoch: Epoch, span: tuple[float, float], degree: int, terms_at: Any) -> None:
        super().__init__(epoch, span)
        n, m = (index[3:] for index in np.tril_indices(degree + 1))

        def rows(times: np.ndarray) -> np.ndarray:
            terms = np.zeros((len(times), degree + 1, degree + 1), complex)
            for part in terms_at(times):
                terms[:, : part.shape[-1], : part.shape[-1]] += part
            return np.hstack([terms[:, n, m].real, -terms[:, n, m].imag * (m > 0)])

        self.table, self.degree = Table.of(rows, *span, _SPACING), degree

    def attraction(self, row: Array) -> Attraction:
        n, m = np.indices((self.degree + 1, self.degree + 1))
        held = (n >= 2) & (m <= n)
        cosines, sines = jnp.where(held, row.reshape(2, -1)[:, (n * (n + 1) // 2 + m - 3) * held], 0)
        return Attraction.of(cosines, sines)


class Tides(BuiltIn):
    """The tides of the IERS Conventions (2010). It takes the place of `SolidTides`, with a tide-free field.

    Args:
        epoch: That of the `ForceModel`; so is `span`.
        solid: The solid Earth's, with Love numbers by degree, order and frequency.
        ocean: The highest degree of FES2004's ocean tides, up to 30. With 0 there are none.
        pole: The solid Earth's and the oceans' pole tides.
        field: A time-variable gravity field. Its change since `epoch` is added, as far as the tides' own degree.
    """

    _coefficients: _Coefficients
    _is_solid: bool = eqx.field(static=True)

    def __init__(
        self,
        epoch: Epoch,
        *,
        solid: bool = True,
        ocean: int = 20,
        pole: bool = True,
        field: VariableField | None = None,
        span: Any = DEFAULT_SPAN,
    ) -> None:
        epoch, ocean = checked_epoch(epoch), checks.whole("ocean", ocean, 0, OCEAN_DEGREE)
        if not isinstance(field, VariableField | None):
            raise TypeError("field must be one with time-variable terms, from jaxfg.io.read_gravity.")
        degree = max(ocean, 4)

        def terms_at(times: np.ndarray) -> list[np.ndarray]:
            parts = [_tide_terms.ocean(epoch, times, ocean)]
            if solid:  # Most of these is `elastic_tides`, which needs no table.
                parts.append(_tide_terms.solid(epoch, times, less=_ELASTIC_LOVE))
            if pole:
                parts.append(_tide_terms.polar(epoch, times))
            if field:
                change = field._changes(epoch, times, degree) - field._changes(epoch, np.zeros(1), degree)
                parts.append(change[:, 0] - 1j * change[:, 1])
            return parts

        self._coefficients, self._is_solid = _Coefficients(epoch, checked_span(span), degree, terms_at), solid

    def _is_a_field(self) -> bool:
        return True

    def _elastic_part(self) -> list[SolidTides]:
        """Nearly all that is left of the tides over many days."""
        return [SolidTides(_ELASTIC_LOVE)] if self._is_solid else []

    def __call__(self, now: Now) -> Array:
        return self._at_nodes(now._as_only_node())[0]

    def _at_nodes(self, now: Now) -> Array:
        environment, states = now._environment, now.state
        total = self._of_table(environment, states)
        if self._is_solid:
            total += _ELASTIC_LOVE * jax.vmap(elastic_tides, (0, None, 0))(
                environment, egm2008.RADIUS, states[:, :3]
            )
        return total

    def _of_table(self, environment: Environment, states: Array) -> Array:
        """These terms are under a billionth of gravity. Yet without their partials a week's gradient is off by 4e-4."""
        positions = rotate(environment.to_fixed, states[:, :3]) / egm2008.RADIUS
        # Within a step the coefficients are taken as a line through their values at Gauss's two points.
        start, length = environment.t[0], environment.t[-1] - environment.t[0]
        rows = self._coefficients.table.at(start + length * _GAUSS.astype(start.dtype))

        def accelerations_of(row: Array) -> Array:
            return jax.vmap(attraction, (None, 0))(self._coefficients.attraction(row), positions)

        if len(states) == 1:
            fixed = accelerations_of(rows[0])
        else:
            early, late = jax.vmap(accelerations_of)(rows)
            share = ((environment.t - start) / jnp.where(length == 0, 1, length) - float(_GAUSS[0])) * 3**0.5
            fixed = early + share[:, None] * (late - early)
        return egm2008.MU / egm2008.RADIUS**2 * rotate(environment.to_fixed.mT, fixed)
