"""Limits on the input, far above real use. docs/sweep-file.md lists them."""

from ilcsweep._common.errors import SweepError

SWEEP_FILE_BYTES = 1_000_000
EXPRESSION_LENGTH = 1000
NESTING = 40
EXPONENT = 100_000
AXES = 24
AXIS_LENGTH = 10_000_000
POINTS = 10**13
CASES = 10_000  # also bounds the calls of a function that gives a system
SAMPLES = 10_000_000
TAP_POWER = 10_000  # also bounds the lead and the shift
COEFFICIENTS = 20_000
ORDER = 200
VARYING_ORDER = 40
BASIS = 200  # functions
FILTER_ORDER = 12
THETA = 1_000_000
TRIALS = 10_000_000
SEEDS = 1000
PANELS = 24  # of a picture
DATA_FILE_BYTES = 64_000_000
UNPACKED_BYTES = 256_000_000  # of a workbook
DATA_ROWS = 1_000_000
DATA_CELLS = 8_000_000


def require(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise SweepError(f"{what} is {count:,.0f}, over the limit of {limit:,}. {remedy}")
