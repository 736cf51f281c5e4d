import numpy as np
import pytest

import ilcsweep
import machine_answers
from answers import CASES as PAPER_CASES

CASES = PAPER_CASES | machine_answers.CASES

TOLERANCES = {
    "z_peak": (1e-8, 1e-10),
    "parseval_ratio": (1e-6, 0),
    "sigma": (1e-8, 1e-12),
    "rho": (1e-6, 1e-12),
    "error_start": (1e-8, 0),
    **dict.fromkeys(("error_final", "error_max", "input_peak"), (1e-6, 0)),
    **dict.fromkeys(("noise_gain", "error_expected"), (0.1, 0)),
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
