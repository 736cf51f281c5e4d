import numpy as np
import pytest

import ilcsweep
from answers import CASES

TOLERANCES = {
    "z_peak": (1e-8, 1e-10),
    "parseval_ratio": (1e-6, 0),
    "sigma": (1e-8, 1e-12),
    "rho": (1e-6, 1e-12),
    **dict.fromkeys(("log_first", "log_final", "log_max"), (0, 1e-6)),
}


@pytest.mark.parametrize("case", CASES)
def test_independent_answers(case, backend):
    sweep, answers = CASES[case]
    maps = ilcsweep.run(sweep, backend=backend)
    assert backend in maps.attrs["backend"]
    for index, expected in answers.items():
        for name, value in expected.items():
            rtol, atol = TOLERANCES.get(name, (0, 0))
            np.testing.assert_allclose(
                maps[name][index], value, rtol, atol, err_msg=f"{name}{index}"
            )
    assert not maps.status.any()
