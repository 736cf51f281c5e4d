"""The kinds of filter. Each is one module, and no analysis knows which it has."""

from ilcsweep._common.errors import SweepError
from ilcsweep._control.filtfilt import padding
from ilcsweep._problem.blocks.filters.base import Filter, TwoPasses
from ilcsweep._problem.blocks.filters.butterworth import Butterworth, Filtfilt
from ilcsweep._problem.blocks.filters.taps import TapFilter
from ilcsweep._problem.blocks.filters.transfer import TransferFilter
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.tables.learning import FilterTable


def read_filter(
    table: FilterTable, axes: Values, samples: int | None, dt: Expression | None
) -> Filter:
    if not table.has_cutoff:
        one = TapFilter(table) if table.taps else TransferFilter(table, axes, dt)
        return TwoPasses(one) if table.has_two_passes else one
    if table.ends == "zero":
        return Butterworth(table, axes, dt)
    lowpass = Filtfilt(table, axes, dt)
    if samples is not None and samples <= padding(lowpass.most_order):
        raise SweepError(
            f'trial.samples is {samples}, but filter.ends = "filtfilt" needs more than '
            f"{padding(lowpass.most_order)} at order {lowpass.most_order}. Lower filter.order."
        )
    return lowpass
