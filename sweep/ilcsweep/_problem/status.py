"""Why a point has no answer, or a doubtful one."""

import enum

#: The variable with the bits of `status` whose doubt reaches the verdict, beyond the digits.
VERDICT_DOUBT = "verdict_doubt"


class Status(enum.IntFlag):
    """The bits of the `status` variable, which is 0 if all is well and -1 if not yet computed."""

    not_finite = 1
    z_peak_doubtful = 2
    sigma_doubtful = 4
    rho_doubtful = 8
    trials_doubtful = 16
    residual_doubtful = 32
    feedback_unstable = 64


MEANINGS = {
    Status.not_finite: "a coefficient is not finite, or the law cannot be made: no answer",
    Status.z_peak_doubtful: "z_peak may be off by more than 1e-8: the poles are too sensitive",
    Status.sigma_doubtful: "sigma may be off by more than its tolerance",
    Status.rho_doubtful: "rho may be off by more than 1e-6",
    Status.trials_doubtful: "the trials went beyond the range or the precision of float64",
    Status.residual_doubtful: "the residual is unreliable: I - F is all but singular",
    Status.feedback_unstable: "the feedback loop is unstable, so no test passes",
}
