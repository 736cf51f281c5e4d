"""Every stage's product, adjoint, matrix and equations, held against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.radius.analysis import radius
from ilckernels.sigma import riccati
from ilckernels.sigma.form import Guess
from ilckernels.stages import IDENTITY, Dense, LowRank, Mask, Recursion, StateSpace, Taps
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import PointData

N, POINTS = 19, 5


def random_stages(rng, channels, is_complex):
    """One of each kind, all square."""

    def numbers(*shape):
        values = rng.normal(size=(POINTS, *shape, 2)) / np.sqrt(4 * shape[-1])
        return values @ [1, 1j] if is_complex else values[..., 0]

    def system(width):
        return StateSpace.of_matrix(numbers(2 + width, 2 + width), 2)

    gains = PointData(numbers(N, channels, 2 + channels))
    return [
        Taps.of(numbers(3, channels, channels), -1, N),
        Taps.of(numbers(14), -11, N),
        Recursion.of(system(channels)),
        Recursion.of(system(1)).adjoint(),
        Recursion.of(system(channels)).with_gains(gains, np.ones(1)),
        Recursion.of(StateSpace.of_matrix(numbers(N, 2 + channels, 2 + channels), 2)),
        Mask.of(*sorted(rng.choice(N, 2, replace=False))),
        Dense.of(numbers(N * channels, N * channels), N)
        + LowRank.of(numbers(N * channels, 2), numbers(N * channels, 2), N).scaled(
            numbers(1)[:, 0]
        ),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_product_adjoint_matrix_and_equations_agree(seed):
    rng, channels = np.random.default_rng(seed), 1 + seed // 2
    *finite, dense = random_stages(rng, channels, is_complex=seed % 2)
    a, b, c, d, e, f, g = (finite[k] for k in rng.permutation(len(finite)))
    stage = a @ (b - c.adjoint() @ d) + e @ f - g
    x = rng.normal(size=(POINTS, N, channels))
    matrix = (dense @ stage).matrix(N, channels)
    for own, expected in ((dense @ stage, matrix), ((dense @ stage).adjoint(), matrix.conj().mT)):
        assert_allclose(own.matrix(N, channels), expected, 0, 1e-13)
        found = product(own, x, POINTS, channels).reshape(POINTS, -1, 1)
        assert_allclose(found, expected @ x.reshape(POINTS, -1, 1), 0, 1e-12)

    loops = Loops(POINTS, N, stage, IDENTITY, inputs=channels, outputs=channels)
    sigma = np.linalg.norm(np.eye(N * channels) - stage.matrix(N, channels), 2, (1, 2)) ** 2
    guess = Guess(np.zeros(POINTS), np.ones(POINTS), np.ones(POINTS))
    assert_allclose(riccati.bracket(loops, guess, 1e-9, Backend()), [sigma, sigma], 2e-9)


def test_rho_is_read_off_the_diagonal_only_if_that_is_constant():
    gains = np.full((1, N, 1, 2), 0.5)
    gains[0, 7, 0, 1] = 3
    system = StateSpace.of_matrix(np.array([[[0.3, 1], [0.2, 1]]]), 1)
    plant = Recursion.of(system).with_gains(PointData(gains), np.ones(1))
    found = radius(Batch(Loops(1, N, plant, IDENTITY), np.ones((1, 1))))
    assert found.is_accurate() and found.estimate == pytest.approx(2)
