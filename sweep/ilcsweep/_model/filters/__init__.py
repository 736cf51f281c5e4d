"""The kinds of filter. Each is one module, and no analysis knows which it has."""

from ilcsweep._model.filters.base import Filter
from ilcsweep._model.filters.butterworth import Butterworth
from ilcsweep._model.filters.taps import TapFilter
from ilcsweep._model.grid import Values
from ilcsweep._spec.tables import FilterTable


def read_filter(table: FilterTable, axes: Values) -> Filter:
    return TapFilter.of(table) if table.taps else Butterworth.of(table, axes)
