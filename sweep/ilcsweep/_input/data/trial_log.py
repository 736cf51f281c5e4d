"""A log of learning trials: the input and the error of each, as `update(u, e)` takes them."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, SweepWarning, counted, shown
from ilcsweep._input.data.readers.arrays import zipped_arrays
from ilcsweep._input.data.readers.matlab import matlab_arrays
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._input.data.sources import open_sheet
from ilcsweep._input.text import read_bytes
from ilcsweep._problem.tables.plant import Reading

#: The samples and the channels of one trial of a signal.
Shape = tuple[int, int]
_ARRAY_FILES = {".npz": zipped_arrays, ".mat": matlab_arrays}


class TrialLog(NamedTuple):
    """Each signal is (trial, sample, channel)."""

    name: str
    u: Array
    e: Array


def _named(arrays: Mapping[str, Any], signal: str, name: str) -> Any:
    """Return the array of a signal, which may be a field of a struct, or lie in a cell or a struct
    for each trial."""
    groups: dict[str, list[Any]] = {}
    for label, values in arrays.items():
        groups.setdefault(re.sub(r"\(\d+\)", "", str(label)), []).append(values)
    labels = [label for label in groups if label.rpartition(".")[2].lower() == signal]
    labels = [signal] if signal in labels else labels
    if len(labels) != 1:
        listed = ", ".join(list(labels or groups)[:20]) or "nothing"
        raise SweepError(
            f"{name} must have one array named {signal}, with a row for each trial, but has "
            f"{listed}. Save u and e under those names."
        )
    parts = groups[labels[0]]
    return parts if len(parts) > 1 else parts[0]


def _by_trial(given: Any, signal: str, shape: Shape, name: str) -> list[Array]:
    """Return each trial of an array, or of a list of them, as (sample, channel)."""
    try:
        is_list = isinstance(given, list | tuple) and len(given) and np.ndim(given[0])
        trials = (
            [np.asarray(trial) + 0.0 for trial in given] if is_list else np.asarray(given) + 0.0
        )
    except (TypeError, ValueError):
        raise SweepError(f"{signal} in {name} is not an array of numbers.") from None
    size, channels = shape[0] * shape[1], shape[1]
    if isinstance(trials, np.ndarray):
        if trials.ndim < 2 or (trials.shape == shape and channels > 1):
            trials = trials.reshape(1, -1)
        elif len(trials) in (size, shape[0]) and trials[0].size != size:  # a column for each trial
            trials = np.moveaxis(trials, -1, 0)
    if any(trial.size % channels or trial.shape[1:] not in ((), (channels,)) for trial in trials):
        raise SweepError(
            f"{signal} in {name} must be (trials, samples, channels), with "
            f"{counted(channels, 'channel')}, but a trial of it has the shape {trials[0].shape}."
        )
    return [trial.reshape(-1, channels) for trial in trials]


def _columns(sheet: Sheet, signal: str, count: int) -> list[Series]:
    """Return a signal's columns: the one of its name, or for several channels u0, u1 and so on."""
    pattern = signal + r"[ _]?\d+" * (count > 1) + r"\s*([(\[].*)?"
    columns = [
        column
        for column in sheet.columns
        if any(re.fullmatch(pattern, name.strip(), re.IGNORECASE) for name in column.names)
    ]
    if len(columns) != count:
        wanted = f"the columns {signal}0 to {signal}{count - 1}" if count > 1 else f"one {signal}"
        raise SweepError(
            f"{sheet.name} has the columns {sheet.listing(sheet.columns)}, but needs {wanted}. "
            "Head them trial, u and e."
        )
    return columns


def _from_columns(sheet: Sheet, shapes: Mapping[str, Shape]) -> dict[str, list[Array]]:
    (counter,) = _columns(sheet, "trial", 1)
    rows = np.flatnonzero(~np.isnan([column.values for column in sheet.columns]).all(axis=0))
    if len(blank := rows[np.isnan(counter.values[rows])]):
        place = f"{sheet.name}, {sheet.unit} {sheet.lines[blank[0]]}"
        raise SweepError(f"{place} has no number in the column trial. Mend it.")
    numbers, counts = np.unique(counter.values.real[rows], return_counts=True)
    if len(gaps := np.flatnonzero(np.diff(numbers) != 1)):
        raise SweepError(
            f"{sheet.name} goes from trial {numbers[gaps[0]]:g} to {numbers[gaps[0] + 1]:g}. "
            "Replay needs trials that follow one another."
        )
    order, signals = rows[np.argsort(counter.values.real[rows], kind="stable")], {}
    for signal, (_, channels) in shapes.items():
        values = np.transpose([x.values[order] for x in _columns(sheet, signal, channels)])
        is_real = not np.nan_to_num(values.imag).any()
        signals[signal] = np.split(values.real if is_real else values, counts.cumsum()[:-1])
    return signals


def _without_filling(trial: Array, samples: int) -> Array:
    """Cut off the blanks, or beyond its `samples` the zeros, that fill up the end of a trial."""
    is_filling = np.isnan(trial) | ((trial == 0) & (np.arange(len(trial)) >= samples)[:, None])
    return trial[: np.flatnonzero(~is_filling.all(axis=1)).max(initial=-1) + 1]


def _whole_trials(signals: dict[str, list[Array]], shapes: Mapping[str, Shape], name: str) -> int:
    """Return how many trials are whole. Only the last may be cut short, or lack its error."""
    counts = [len(trials) for trials in signals.values()]
    if counts[0] - counts[1] not in (0, 1) or not counts[1]:
        raise SweepError(
            f"{name} has {counted(counts[0], 'trial')} of u, but {counts[1]:,} of e. Give a row of "
            "each for every trial."
        )
    count = counts[1]
    if count > 1 and any(len(signals[k][count - 1]) < shapes[k][0] for k in shapes):
        count -= 1
    for signal, (samples, _) in shapes.items():
        for n, trial in enumerate(signals[signal][:count]):
            if len(trial) != samples:
                is_padded = samples != shapes["u"][0]
                raise SweepError(
                    f"{name}: trial {n:,} of {signal} has {counted(len(trial), 'sample')}, but "
                    f"trial.samples{' + trial.padding' * is_padded} is {samples:,}. Log them "
                    "as update(u, e) takes them, with the first trial as 0."
                )
            if len(bad := np.argwhere(~np.isfinite(trial))):
                raise SweepError(
                    f"{name}: sample {bad[0, 0]:,} of trial {n:,} of {signal} is missing, or is "
                    "not finite. Mend it, or leave out the trials from there on."
                )
    if count < counts[1]:
        message = f"the last trial in {name} is cut short, and is left out."
        warnings.warn(message, SweepWarning, stacklevel=5)
    return count


def _arrays_in(path: Path) -> dict[str, Array]:
    data = read_bytes(path, limits.DATA_FILE_BYTES)
    try:
        return _ARRAY_FILES[path.suffix.lower()](data, str(path))
    except SweepError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a damaged file
        raise SweepError(
            f"{path} is not a file of arrays of numbers ({error}). Save it again, with trials of "
            "one length, or as CSV."
        ) from None


def read_log(source: Any, input_shape: Shape, error_shape: Shape) -> TrialLog:
    """Read a log from a file, or from a mapping with the arrays `u` and `e`."""
    shapes, is_path = {"u": input_shape, "e": error_shape}, isinstance(source, str | os.PathLike)
    if not (is_path or isinstance(source, Mapping)):
        raise SweepError(f"the log is {shown(source)}, but must be a path, or a dict of u and e.")
    name = os.fspath(source) if is_path else "the log"
    if is_path and Path(name).suffix.lower() not in _ARRAY_FILES:
        signals = _from_columns(open_sheet(name, Reading(), "log", Path()), shapes)
    else:
        arrays = _arrays_in(Path(name).expanduser()) if is_path else source
        signals = {k: _by_trial(_named(arrays, k, name), k, shapes[k], name) for k in shapes}
    signals = {k: [_without_filling(x, shapes[k][0]) for x in signals[k]] for k in shapes}
    count = _whole_trials(signals, shapes, name)
    return TrialLog(name, *(np.array(trials[:count]) for trials in signals.values()))
