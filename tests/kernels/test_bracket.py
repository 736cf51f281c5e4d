"""The searches for sigma, on spectra that are given."""

import numpy as np
import pytest

from ilckernels.sigma.form import Guess, Inertia
from ilckernels.sigma.search import Muller, Ridders, bracket


def searched(spectra, search, rounding=0.0):
    """Return the bounds, where they closed, and how many inertia tests each point took."""
    tests = np.zeros(len(spectra), int)

    def inertia_test(points, s, bias):
        tests[points] += 1
        distances = spectra[points] * (1 + rounding * bias[:, None]) - s[:, None]
        return Inertia((distances > 0).sum(1) * 1.0, np.log2(np.abs(distances)).sum(1))

    return *bracket(inertia_test, np.arange(len(spectra)), search), tests


@pytest.mark.parametrize("method", [Muller, Ridders])
@pytest.mark.parametrize("tolerance", [1e-3, 0.3])
def test_a_floor_below_one_never_stands_for_a_sigma_above_it(tolerance, method):
    """A guess that is a lower bound, and is within a loose tolerance, may still be on the wrong
    side of 1."""
    sigmas = 1 + tolerance * np.linspace(-0.4, 0.4, 40)
    floors = sigmas * (1 - 0.3 * tolerance)
    guess = Guess(floors, floors, np.full(40, 0.49 * tolerance))
    low, high, is_closed, _ = searched(sigmas[:, None], method(guess, tolerance))
    assert is_closed.all() and (low <= sigmas).all() and (sigmas <= high).all()
    assert ((low > 1) == (sigmas > 1)).all() and ((high > 1 + 2e-12) == (sigmas > 1)).all()


@pytest.mark.parametrize("copies", [1, 2], ids=["single", "in pairs"])
def test_ridders_closes_on_a_crowded_spectrum_in_fewer_tests_than_bisection(copies):
    """Bisection would take 17 tests to narrow a bracket of 1e-3 to 1e-8."""
    random, count = np.random.default_rng(copies), 3000
    sigmas, crowding = 10 ** random.uniform(-3, 1, count), random.uniform(1, 1.6, (count, 1))
    shares = np.linspace(0, 1, 1000 // copies, endpoint=False).repeat(copies)
    spectra = sigmas[:, None] * (1 - shares**crowding)
    floors = sigmas * (1 - random.uniform(0, 1e-3, count))
    guess = Guess(floors, floors, np.full(count, 1e-3))
    low, high, is_closed, tests = searched(spectra, Ridders(guess, 1e-8))
    assert is_closed.all() and (low <= sigmas).all() and (sigmas <= high).all()
    assert (high / low < 1 + 1.01e-8).all() and tests.mean() < 12 and tests.max() < 30


@pytest.mark.parametrize("method", [Muller, Ridders])
@pytest.mark.parametrize(("blur", "closes"), [(0.5, True), (0.8, True), (1.1, False)])
def test_a_bracket_closes_if_rounding_blurs_sigma_by_less_than_its_width(method, blur, closes):
    random, count = np.random.default_rng(0), 2000
    sigmas = random.uniform(0.1, 0.9, count)
    floors = sigmas * (1 - 10 ** random.uniform(-7, -4, count))
    search = method(Guess(floors, floors, np.full(count, 1e-5)), 1e-8)
    spectra = sigmas[:, None] * np.linspace(1, 0, 30)
    low, high, is_closed, tests = searched(spectra, search, blur * 1e-8 / 2)
    assert (is_closed == closes).all() and (sigmas <= high).all() and tests.max() < 30
    assert (low <= sigmas)[is_closed].all()
