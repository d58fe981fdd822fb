"""Every family keeps the promises of `Distribution`, and no other code asks for one by name."""

import ast
import re

import numpy as np
import pytest
from scipy.special import logsumexp

from spatialme.errors import NumericalError
from spatialme.families import FAMILIES
from spatialme.problem.problem import Suppressed
from spatialme.regression.families import Counts
from spatialme.requests.families import LISTINGS, RATES, SHARES, families_of, kind_of, plain_family
from tests.support.data import ROOT
from tests.support.families import IN_SCIPY

COUNTS = families_of(RATES, SHARES)
OVERDISPERSED = [name for name, each in LISTINGS.items() if each.is_overdispersed]
SIZE = np.array([1.0, 2, 7, 30, 30, 30, 400, 5000])
Y = np.array([1.0, 0, 7, 0, 12, 13, 95, 4100])
ETA = np.array([0.3, -1, 2, -3, 0, 1.5, -1.2, 0.4])
HUGE = np.array([1e6 - 900, 1e6, 1e6 + 2500]), np.full(3, 4e6), np.array([-1.0986, -1.3863, -1.2])


def each_case(names, dispersions=(1e-3, 0.3, 20.0)):
    cases = [(name, each) for name in names for each in (dispersions if FAMILIES[name].dispersion_name else [0.0])]
    return pytest.mark.parametrize(("name", "dispersion"), cases)


def log_density(name, y, size, eta, dispersion):
    return FAMILIES[name].log_constant(y, size, dispersion) + FAMILIES[name].log_kernel(y, size, eta, dispersion)


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


@each_case(IN_SCIPY)
def test_a_density_and_its_moments_are_scipys(name, dispersion):
    peer = IN_SCIPY[name](SIZE, ETA, dispersion)
    expected = peer.logpmf(Y) if name in COUNTS else peer.logpdf(Y)
    assert log_density(name, Y, SIZE, ETA, dispersion) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert FAMILIES[name].variance(SIZE, ETA, dispersion) == pytest.approx(peer.var())


@each_case([name for name in IN_SCIPY if name in COUNTS], (1e-9, 1e-6, 0.3))
def test_a_density_is_scipys_for_counts_of_a_million(name, dispersion):
    # SciPy subtracts log gamma functions of 1 / dispersion, and so loses digits itself.
    expected = IN_SCIPY[name](*HUGE[1:], dispersion).logpmf(HUGE[0])
    assert log_density(name, *HUGE, dispersion) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("name", OVERDISPERSED)
@pytest.mark.parametrize("dispersion", [0.0, 1e-13, 1e-9])
def test_a_vanishing_dispersion_leaves_the_plain_family_and_its_first_order_term(name, dispersion):
    plain = log_density(plain_family(kind_of(name)), Y, SIZE, ETA, 0.0)
    first_order = dispersion * FAMILIES[name].dispersion_score(Y, SIZE, ETA, 0.0)
    assert log_density(name, Y, SIZE, ETA, dispersion) - plain == pytest.approx(first_order, rel=1e-4, abs=1e-10)


@each_case(COUNTS)
def test_a_density_sums_to_one_and_has_its_mean_and_variance(name, dispersion):
    size, eta = np.array([25.0]), np.array([-0.7])
    y = np.arange(26.0 if kind_of(name).has_trials else 20_000.0)
    chances = np.exp(log_density(name, y, size, eta, dispersion))
    mean = size * FAMILIES[name].link.risk(eta)
    assert [chances.sum(), chances @ y] == pytest.approx([1, mean.item()])
    assert chances @ (y - mean) ** 2 == pytest.approx(FAMILIES[name].variance(size, eta, dispersion).item())


@each_case(FAMILIES)
@pytest.mark.parametrize("rows", [(Y, SIZE, ETA), HUGE], ids=["small", "huge"])
def test_the_derivatives_are_finite_differences(name, dispersion, rows):
    family, (y, size, eta) = FAMILIES[name], rows
    score = slope(lambda at: log_density(name, y, size, at, dispersion), eta, 1e-4)
    weight = -slope(lambda at: family.score(y, size, at, dispersion), eta, 1e-3)
    assert family.score(y, size, eta, dispersion) == pytest.approx(score, rel=1e-3, abs=1e-3)
    assert family.weight(y, size, eta, dispersion) == pytest.approx(weight, rel=1e-4, abs=1e-4)
    if dispersion:
        own = slope(lambda at: log_density(name, y, size, eta, at), dispersion, 1e-3 * dispersion)
        assert family.dispersion_score(y, size, eta, dispersion) == pytest.approx(own, rel=1e-4, abs=1e-5)


@each_case(COUNTS, (0.0, 1e-9, 0.3, 1e4))
def test_extreme_predictors_give_finite_numbers(name, dispersion):
    eta = np.array([-800.0, -60, 60, 800])[:, None] + np.zeros(len(Y))
    counts = Counts(name, Y, SIZE, dispersion=dispersion)
    found = counts.log_kernels(eta), *vars(counts.derivatives(eta)).values(), counts.dispersion_scores(eta)
    assert np.isfinite(found).all()


@each_case(COUNTS)
def test_a_suppressed_count_has_the_sum_of_its_ranges_chances(name, dispersion):
    size, eta = SIZE[:6], ETA[:6]
    counts = Counts(name, Y[:6], size, Suppressed(np.ones(6, dtype=bool), 1, 9), dispersion)

    def summed(eta, dispersion):
        return logsumexp([log_density(name, np.full(6, y), size, eta, dispersion) for y in range(1, 10)], axis=0)

    assert counts.log_kernels(eta) + counts.log_constants == pytest.approx(summed(eta, dispersion), abs=1e-10)
    derivatives = counts.exact_derivatives(eta)
    assert derivatives.score == pytest.approx(slope(lambda at: summed(at, dispersion), eta, 1e-5), abs=1e-6)
    assert derivatives.weight == pytest.approx(-slope(counts.scores, eta, 1e-4), abs=1e-5)
    if dispersion:
        own = slope(lambda at: summed(eta, at), dispersion, 1e-4 * dispersion)
        assert counts.dispersion_scores(eta) == pytest.approx(own, rel=1e-5, abs=1e-6)


@each_case(FAMILIES, (0.02, 0.5))
def test_draws_have_the_mean_and_the_variance(name, dispersion):
    family, size, eta = FAMILIES[name], np.full(100_000, 30.0), np.full(100_000, -0.7)
    drawn = family.draw(size, eta, dispersion, np.random.default_rng(0))
    mean = family.link.risk(eta[0]) * (size[0] if kind_of(name).is_count else 1)
    assert drawn.mean() == pytest.approx(mean, rel=0.01)
    assert drawn.var() == pytest.approx(family.variance(size, eta, dispersion)[0], rel=0.03)


@each_case(families_of(RATES), (0.3,))
def test_a_draw_that_overflows_is_a_numerical_error(name, dispersion):
    with pytest.raises(NumericalError):
        FAMILIES[name].draw(SIZE, ETA + 60, dispersion, np.random.default_rng(0))


def comparisons_in_python(source):
    """Yield the lines that compare something with a family's name, or look something up by one."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.MatchValue):
            sides = [node.value]
        elif isinstance(node, ast.Dict):
            sides = node.keys
        else:
            continue
        values = [each for side in sides for each in getattr(side, "elts", [side])]
        names = {each.value for each in values if isinstance(each, ast.Constant)} & set(LISTINGS)
        # A covariance is also called gaussian.
        if names - {"gaussian"} or (names and "family" in ast.unparse(node)):
            yield node.lineno


def comparisons_in_text(source):
    name = f"(?:{'|'.join(LISTINGS)})"
    quoted = f"[\"']{name}[\"']"
    before = r"(?:[=!]==?|case|value=|%in% c\(|identical\(\w+,)"
    pattern = rf"{before}\s*{quoted}|{quoted}\s*[=!]=|family=\S*{name}|switch\(\S*family"
    return [number for number, line in enumerate(source.splitlines(), 1) if re.search(pattern, line)]


def test_no_code_outside_the_families_branches_on_a_familys_name():
    found = []
    for folder in ("core", "service", "worker", "clients/r/R"):
        for path in (ROOT / folder).rglob("*"):
            if path.suffix == ".py" and not path.match("requests/families.py"):
                found += [f"{path}:{line}" for line in comparisons_in_python(path.read_text())]
            elif path.suffix in (".js", ".html", ".R"):
                found += [f"{path}:{line}" for line in comparisons_in_text(path.read_text())]
    assert found == []


def test_the_scan_finds_each_kind_of_branch():
    for source in ('a.family != "gaussian"', 'x in ("poisson", "y")', '{"binomial": 1}.get(x)'):
        assert list(comparisons_in_python(source)) == [1]
    for source in ('given("family") === "poisson"', '<p data-when="family=poisson">', 'if (f != "binomial")'):
        assert comparisons_in_text(source) == [1]
