"""The manual's Python examples run as written and give the right values, and its links lead somewhere."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import jaxfa
from jaxfa import exact
from tests.reference import table
from tests.statistics import assert_agrees

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The examples of the other pages each compile a loop of their own, and are left to `pytest -m long`.
QUICK = ["README.md", "commands.md", "exact.md", "files.md", "interface.md"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page, blocks):
    """Run the blocks as one script. Give its variables, and the arguments of each `print` as `printed`."""
    printed = []

    def record(*values, **options):
        print(*values, **options)
        printed.append(values)

    variables = {"__name__": "__main__", "print": record}
    exec(compile("\n".join(blocks), page.name, "exec"), variables)
    return SimpleNamespace(**variables, printed=printed)


def assert_exact(model, result):
    solution = exact.solve(model, result.s)
    assert_agrees(result, solution.scgf, solution.mean)


def assert_rate(model, found, sigmas=0):
    """The points of a rate function lie on the Legendre transform of the exact G."""
    solutions = [exact.solve(model, s) for s in found.s]
    assert (np.abs(found.mean - [x.mean for x in solutions]) < sigmas * found.mean_error + 1e-9).all()
    tangents = -found.s * found.mean - [x.scgf for x in solutions]
    assert (np.abs(found.rate - tangents) < sigmas * found.rate_error + 1e-9).all()


def check_readme(page):
    assert_exact(page.model, page.result)
    assert page.result.scgf_error < 1e-3 and not page.result.warnings


def check_commands(page):
    assert_rate(page.model, page.found)
    leap = [{*pair} == {0, 0.2} for pair in itertools.pairwise(page.found.s)]
    assert sum(leap) == 1 and list(page.found.resolved) == [not x for x in leap]


def check_exact(page):
    (solution,), (potential,), (plain,), (controlled,), peak = page.printed
    assert (solution.scgf, solution.mean, solution.variance) == approx((10.53111863, 18.80473601, 21.21419884), 1e-9)
    assert page.scan[0] > page.scan[1] == approx(0, abs=1e-12) and -0.6 < page.scan[2] < 0
    assert potential == approx(solution.potential[solution.p_ave.argmax()], abs=1e-5)
    assert controlled < plain == approx(17.7, abs=0.05)
    assert peak == approx((0.129556, 0.470952), abs=1e-6)


def check_files(page):
    (restarted,), (column,) = page.printed
    assert [result.s for result in page.saved] == [-0.2, -0.1]
    for result in [*page.saved, restarted]:
        assert_exact(page.model, result)
    assert restarted.control.d == 2 and column.values.tolist() == [result.scgf for result in page.saved]


def check_interface(page):
    limit, peak, (width, susceptibility), (log_kappa,), (curvature,), fit, (alpha,) = page.printed
    theory = next(row for row in table("interface_theory") if float(row["c"]) == 0.3)
    assert limit == approx([float(theory[name]) for name in ("mu", "alpha", "lambda_star")], abs=1e-8)
    row = next(row for row in table("interface") if int(row["L"]) == 50)
    assert peak == approx((float(row["lambda_max"]), float(row["kappa_eff"])), rel=1e-5)
    assert (np.diff(width) < 0).all() and susceptibility.max() < peak[1] < 1.5 * susceptibility.max()
    # The walls' Airy layers correct the exponent at order L^(-2/3).
    assert log_kappa / 10_000 == approx(limit[1], abs=10_000 ** (-2 / 3))
    # The curvature of Ψ is k̄ χ, and the fields are two of the curve's.
    assert np.asarray(curvature) == approx(4 * 0.3**2 * 0.7 * susceptibility[[5, 11]], rel=1e-8)
    kappa, kappa_error, peak_sL, fitted = fit
    assert abs(kappa - 6.30) < 2 * kappa_error < 0.2 and peak_sL == approx(0.0937, rel=0.005)
    assert fitted == approx(page.mean, abs=0.03)
    assert alpha == approx(np.log(22.0 / 1.803) / 24, rel=0.01)


def check_models(page):
    # The page's own `check` compares each run with the exact solver, and must not be left out.
    runs = [values for values in page.printed if isinstance(values[0], jaxfa.Result)]
    assert runs
    for result, solution in runs:
        assert_agrees(result, solution.scgf, solution.mean)


def check_examples(page):
    assert abs(page.gene.scgf + 18 / 17) < 4 * page.gene.scgf_error < 1e-3
    pairs = (page.motor, page.fast), (page.glass, page.active), (page.gas, page.slowed), (page.plaquettes, page.quiet)
    for model, result in pairs:
        assert_exact(model, result)
    assert exact.solve(page.driven, 0).mean == approx(exact.solve(page.motor, page.fast.s).mean, rel=1e-4)
    ((one, other),) = page.printed[2]
    assert one == approx(other, rel=1e-9) and page.active.averages["structure_factor"].value.shape == (4, 4)


def check_tutorial(page):
    for result in page.results:
        assert_exact(page.model, result)
    assert_rate(page.model, page.rate, sigmas=4)
    *_, (couplings,), ((distances, energies),) = page.printed
    solution = exact.solve(page.model, page.peak.s)
    assert exact.bias_coefficient(solution, page.peak.control) < 1e-3  # the best window of range 4 leaves 1.5e-3
    # Learning shrinks U towards 0 on configurations as rare as these, so only the rough values can be asked for.
    assert [*couplings] == approx([*jaxfa.analysis.couplings(solution.control, 16)], rel=0.25)
    optimal = jaxfa.analysis.pair_potential(solution.control, 16)[1]
    assert distances.tolist() == list(range(1, 9)) and energies == approx(optimal, abs=np.ptp(optimal) / 4)
    # Both phases show: a lone up spin, and more up spins than in equilibrium.
    up = page.configs.sum(axis=1)
    assert (
        page.configs.shape == (1000, 16) and page.times[-1] == approx(1000, rel=0.05) and up.min() == 1 < 6 < up.max()
    )
    assert Path("trajectory.png").read_bytes().startswith(b"\x89PNG")


def cases():
    for page in filter(examples, PAGES):
        yield pytest.param(page, examples(page), id=page.name, marks=[pytest.mark.long] * (page.name not in QUICK))


@pytest.mark.parametrize("page, blocks", list(cases()))
def test_examples_give_the_right_values(page, blocks, tmp_path, monkeypatch):
    check = globals().get(f"check_{page.stem.lower().replace('-', '_')}")
    assert check or "assert " in "".join(blocks), f"{page.name} needs assertions of its own, or a check in this file"
    monkeypatch.chdir(tmp_path)
    variables = run(page, blocks)
    if check:
        check(variables)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", "".join(page.read_text().split("```")[::2]), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"


def test_every_warning_has_a_section():
    source = "".join(path.read_text() for path in (ROOT / "jaxfa").rglob("*.py"))
    codes = set(re.findall(r'Caution\(\s*"([a-z-]+)"', source))
    assert codes == set(re.findall(r"^### (.+)", (ROOT / "docs" / "warnings.md").read_text(), re.MULTILINE))
