import json
import re
import shutil
import subprocess
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import series
from tests.support import MM, assert_close, by_heyoka, differences, miss, orbits

UNIT = jaxfg.Body(1.0, 1.0, [1e-3])
STATE = np.array([0.9, -0.4, 0.5, 0.3, 0.8, 0.35])


def test_the_exact_series_and_lagranges_coefficients():
    states, body, times = np.array(list(orbits().values())), jaxfg.earth(6), np.array([-120.0, 200.0])
    ends = jax.jit(jax.vmap(lambda y: series.evaluate(series.coefficients(y, body, 18), times)))(states)
    fgh = series.evaluate(series.lagrange(states, body, 18), times)
    for state, rows, factors in zip(states, ends, fgh, strict=True):
        assert miss(rows, [by_heyoka(state, t, 6) for t in times]) < MM / 100
        basis = np.array([state[:3], state[3:], [0, 0, 1]])
        assert_allclose((factors.reshape(2, 2, 3) @ basis).reshape(2, 6), rows, atol=1e-9)


def test_without_j2_the_corrected_series_is_exact():
    body = jaxfg.Body(1.0, 1.0, [0.0])
    assert_allclose(series.li_coefficients(STATE, body, 14), series.coefficients(STATE, body, 14), atol=1e-15)
    terms, factorials = series.li_terms(STATE, body), np.cumprod([1.0, *range(1, 11)])
    f, g = (np.polynomial.Polynomial(part / factorials) for part in terms[:2])
    assert_allclose((f * g.deriv() - f.deriv() * g).coef[:10], np.eye(10)[0], atol=1e-14)


def test_the_corrected_series_under_autodiff():
    def value(state):
        return series.li_coefficients(state, UNIT)

    circle = np.array([1.0, 0, 0, 0, 1, 0])  # p, q, z and vz are all zero here.
    assert_close(jax.jit(jax.jacrev(value))(circle), differences(jax.jit(value), circle, 1e-6), 1e-8)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("F(10)", "+ 3421440 u^2 p^2 q^2"),
        ("F1(4)", "= (-u + 35 p^2 - 5 q) / r^5"),
        ("G2(5)", "- 84 p z vz"),
        ("G2(7)", "+ 945 q^2 z^2"),
        ("F2(8)", "- 124740 p^2 q vz^2"),
    ],
)
def test_the_five_misprints_have_their_right_values(name, term):
    (line,) = (line for line in series.formulas().splitlines() if line.startswith(name))
    assert term in line


def test_the_other_39_printed_formulas_are_right(data):
    printed = json.loads((data.parent / "paper" / "appendices-as-printed.json").read_text())
    derived = dict(line.split(" = ") for line in series.formulas().splitlines() if line[0] != "#")
    numbers = np.random.default_rng(0).integers(2, 10**6, 6).tolist()
    point = dict(zip(["u", "p", "q", "r", "z", "vz"], map(Fraction, numbers), strict=True))

    def value(text):
        return eval(re.sub(r"(?<=\w) (?=\w)", "*", text).replace("^", "**"), {}, point)

    assert len(printed) == 44
    wrong = {name for name, text in printed.items() if value(text) != value(derived[name])}
    assert wrong == {"F(10)", "F1(4)", "G2(5)", "G2(7)", "F2(8)"}


def arguments():
    r = np.linalg.norm(STATE[:3])
    return r**-3, STATE[:3] @ STATE[3:] / r**2, STATE[3:] @ STATE[3:] / r**2 - r**-3, r, STATE[2], STATE[5]


def assert_the_packages_values(parts):
    j = -1.5 * UNIT.zonals[0]
    for part, factor, expected in zip(
        parts, [1, 1, j, j, -5 * j, -5 * j], series.li_terms(STATE, UNIT, 24, 16), strict=True
    ):
        assert_allclose(factor * np.array(part), expected, rtol=1e-9)


@pytest.mark.quick
def test_the_emitted_python():
    names = {}
    exec(series.formulas(24, 16, "python"), names)
    assert_the_packages_values(names["fg_series"](*arguments()))


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_emitted_fortran(tmp_path):
    source = series.formulas(24, 16, "fortran")
    assert max(map(int, re.findall(r"(\d+)d0", source))) > 2**63
    (tmp_path / "fg.f90").write_text(
        source + "program check\ndouble precision :: x(6), a(25, 2), b(17, 4)\nread *, x\n"
        "call fg_series(x(1), x(2), x(3), x(4), x(5), x(6), a(:, 1), a(:, 2), b(:, 1), b(:, 2), b(:, 3), b(:, 4))\n"
        "print *, a, b\nend program\n"
    )
    subprocess.run(["gfortran", "-std=f2008", "-Werror", "fg.f90"], cwd=tmp_path, check=True)
    text = subprocess.check_output([tmp_path / "a.out"], input=" ".join(map(str, arguments())), text=True)
    assert_the_packages_values(np.split(np.array(text.split(), float), [25, 50, 67, 84, 101]))


def test_the_emitted_latex():
    assert r"r^{7} F_2(3) ={}& -7 p z^{2} + 2 z v_z" in series.formulas(language="latex")
    with pytest.raises(ValueError, match="fortran"):
        series.formulas(language="cobol")
