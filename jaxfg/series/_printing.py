"""The paper's formulas as text, LaTeX, Python or Fortran."""

import textwrap
from collections.abc import Callable, Iterator

from jaxfg._interface import checks
from jaxfg.series._li_formulas import PARTS, VARIABLES, Polynomial, derive

_NOTES = (
    "Li's corrected f and g series (1990), in canonical units: mu = 1 and the body's radius = 1.",
    "u = 1 / r^3, p = (r . v) / r^2, q = v^2 / r^2 - u; z and vz are the polar position and velocity.",
    "With J = -1.5 J2, multiply F1 and G1 by J, and F2 and G2 by -5 J. Then the n-th derivative of the",
    "position is (F + F1 + F2) r + (G + G1 + G2) v + (0, 0, 2 (F1 z + G1 vz)).",
)
_HIGHEST = 80  # The formulas then fill some tens of megabytes.
_NAMES = [letter + part for part in PARTS for letter in "FG"]
_PER_STATEMENT = 40  # Terms. Compilers limit continuation lines, and the depth of an expression.

Formula = tuple[str, int, Polynomial, int]  # The name, n, the polynomial and the power of 1 / r.


def _terms(polynomial: Polynomial, number: str = "{}", power: str = "{}**{}", times: str = "*") -> list[str]:
    terms = []
    for exponents, c in polynomial.items():
        factors = [
            x if e == 1 else power.format(x, e) for x, e in zip(VARIABLES, exponents, strict=True) if e
        ]
        size = [] if abs(c) == 1 and factors else [number.format(abs(c))]
        terms.append(("- " if c < 0 else "+ ") + times.join(size + factors))
    return terms


def _joined(terms: list[str]) -> str:
    text = " ".join(terms) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _statements(formulas: list[Formula], element: str, number: str) -> Iterator[str]:
    for name, n, polynomial, power in formulas:
        target, terms = element.format(name, n), _terms(polynomial, number)
        for start in range(0, len(terms), _PER_STATEMENT):
            some = terms[start : start + _PER_STATEMENT]
            yield f"{target} = {_joined([f'+ {target}', *some] if start else some)}"
        if terms and power:
            yield f"{target} = {target} / r**{power}"


def _text(formulas: list[Formula], sizes: dict[str, int]) -> list[str]:
    lines = [f"# {note}" for note in _NOTES]
    for name, n, polynomial, power in formulas:
        body = _joined(_terms(polynomial, power="{}^{}", times=" "))
        lines.append(f"{name}({n}) = " + (f"({body}) / r^{power}" if power and polynomial else body))
    return lines


def _latex(formulas: list[Formula], sizes: dict[str, int]) -> list[str]:
    lines = [f"% {note}" for note in _NOTES]
    for name, n, polynomial, power in formulas:
        terms = [t.replace("vz", "v_z") for t in _terms(polynomial, power="{}^{{{}}}", times=" ")]
        rows = [_joined(terms[:4])] + [" ".join(terms[i : i + 4]) for i in range(4, len(terms), 4)]
        left = rf"r^{{{power}}} {name[0]}_{name[1]}({n})" if power else f"{name}({n})"
        lines += [r"\begin{align*}", f"{left} ={{}}& " + " \\\\\n  &".join(rows), r"\end{align*}"]
    return lines


def _python(formulas: list[Formula], sizes: dict[str, int]) -> list[str]:
    lines = [f"# {note}" for note in _NOTES] + ["", "", "def fg_series(u, p, q, r, z, vz):"]
    lines += [f"    {name} = [0.0] * {size + 1}" for name, size in sizes.items()]
    for statement in _statements(formulas, "{}[{}]", "{}.0"):
        lines.append(
            " \\\n        ".join(textwrap.wrap(statement, 90, break_long_words=False)).join(["    ", ""])
        )
    return [*lines, f"    return {', '.join(_NAMES)}"]


def _fortran(formulas: list[Formula], sizes: dict[str, int]) -> list[str]:
    # Every constant is a double: the integers soon outgrow every integer kind.
    lines = [f"! {note}" for note in _NOTES] + [
        f"pure subroutine fg_series(u, p, q, r, z, vz, {', '.join(_NAMES)})",
        "  implicit none",
        "  double precision, intent(in) :: u, p, q, r, z, vz",
        *(f"  double precision, intent(out) :: {name}(0:{size})" for name, size in sizes.items()),
        *(f"  {name} = 0d0" for name in _NAMES),
    ]
    for statement in _statements(formulas, "{}({})", "{}d0"):
        # With an ampersand on both sides, a line may break anywhere, even inside a long constant.
        rows = textwrap.wrap(statement, 96, drop_whitespace=False)
        lines.append("  " + "&\n    &".join(rows))
    return [*lines, "end subroutine fg_series"]


_LANGUAGES: dict[str, Callable[[list[Formula], dict[str, int]], list[str]]] = {
    "text": _text,
    "latex": _latex,
    "python": _python,
    "fortran": _fortran,
}


def formulas(order: int = 10, j2_order: int = 8, language: str = "text") -> str:
    """F and G to `order`, and F1, G1, F2 and G2 to `j2_order`, as the paper's appendices give them.

    `language` is "text", "latex", "python" or "fortran". The last two define `fg_series`.
    """
    if language not in _LANGUAGES:
        raise ValueError(f"language must be one of {', '.join(_LANGUAGES)}, not {language!r}.")
    order = checks.whole("order", order, 1, _HIGHEST)
    j2_order = checks.whole("j2_order", j2_order, 2, _HIGHEST)
    sizes = {name: j2_order if name[1:] else order for name in _NAMES}
    table = [
        (letter + part, n, polynomial, power)
        for part, (power, first, _) in PARTS.items()
        for n, pair in enumerate(derive(part, sizes["F" + part]))
        for letter, polynomial in zip("FG", pair, strict=True)
        if n >= first
    ]
    return "\n".join(_LANGUAGES[language](table, sizes)) + "\n"
