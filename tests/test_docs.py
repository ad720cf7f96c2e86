import inspect
import re

import jax
import pytest

import jaxfg
from tests.examples import EXAMPLE, PAGES, ROOT, outputs

MODULES = [jaxfg, *(thing for name in jaxfg.__all__ if inspect.ismodule(thing := getattr(jaxfg, name)))]
NUMBER = re.compile(r"-?\d+\.?(\d*)(?:e([+-]\d+))?")


def agree(printed, shown):
    """Whether the words are the same, and the numbers differ by one in their last decimal at most."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return False
    pairs = zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True)
    return all(abs(float(a[0]) - float(b[0])) < 1.5 * 10.0 ** (int(b[2] or 0) - len(b[1])) for a, b in pairs)


def test_a_changed_output_is_noticed():
    assert agree("x = 1.234 km, 2.0e-06", "x = 1.235 km, 2.1e-06")
    assert not agree("1.234 km", "1.237 km") and not agree("2.0e-06", "2.0e-07") and not agree("OK", "EVENT")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # As a reader has them.
        results = list(outputs(page))
    for printed, shown in results:
        assert agree(printed, shown), f"Run python -m tests.examples {page.name}: it prints\n{printed}"


def test_every_example_shows_its_output():
    for page in PAGES:
        shown = [output for *_, output in EXAMPLE.findall(page.read_text()) if output]
        assert len(shown) == page.read_text().count("```python"), page.name


def test_every_public_module_is_in_the_reference():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert set(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == {module.__name__ for module in MODULES}
    assert all(inspect.getdoc(getattr(module, name)) for module in MODULES for name in module.__all__)


def test_the_citation_has_the_version():
    assert f"\nversion: {jaxfg.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^    (.*pytest)$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci/run").read_text()
