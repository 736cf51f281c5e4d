"""The names by which a plant's numbers may depend on the time in the trial."""

#: What a sweep calls i / (N - 1), for the sample i.
PHASE = "t"
#: What it calls i dt.
TIME = "time"
#: An axis may be called either. So in a plant they stand for these, which no axis can be called.
SHARE = "the share of the trial"
SAMPLE = "the sample"
CLOCK = frozenset({SHARE, SAMPLE})
