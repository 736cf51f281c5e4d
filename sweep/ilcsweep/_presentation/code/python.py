"""The update in Python, with NumPy."""

from __future__ import annotations

from ilcsweep._presentation.code.steps import Update, rows, spelt

_HELPERS = {
    "taps": '''
def _taps(x, taps, first, count, outputs):
    """y[i] = sum_k taps[k] x[i + first + k], where x is zero outside the trial."""
    y = np.zeros((LENGTH, outputs), NUMBER)
    for k in range(count):
        ahead = first + k
        start, stop = max(-ahead, 0), min(LENGTH - ahead, LENGTH)
        y[start:stop] += x[start + ahead : stop + ahead] @ taps[k].reshape(outputs, -1).T
    return y
''',
    "forwards": '''
def _forwards(x, systems, step, states, outputs, gains):
    """[next state, y] = system [state, v] from rest, where v is x, or gains[i] [state, x].

    Sample i has the system that starts at row i * step of `systems`.
    """
    y, state = np.zeros((LENGTH, outputs), NUMBER), np.zeros(states, NUMBER)
    for i in range(LENGTH):
        given = np.concatenate([state, x[i]])
        if gains is not None:
            given[states:] = gains[i].reshape(-1, len(given)) @ given
        result = systems[i * step :][: states + outputs] @ given
        state, y[i] = result[:states], result[states:]
    return y
''',
    "backwards": '''
def _backwards(x, systems, step, states, outputs, gains):
    """The adjoint of the recursion that `systems` and `gains` define, from the trial's end."""
    y, state = np.zeros((LENGTH, outputs), NUMBER), np.zeros(states, NUMBER)
    for i in reversed(range(LENGTH)):
        given = np.concatenate([state, x[i]])
        result = given @ systems[i * step :][: len(given)].conj()
        if gains is not None:
            fed_back = result[states:] @ gains[i].reshape(outputs, -1).conj()
            result[states:] = 0
            result += fed_back
        state, y[i] = result[:states], result[states:]
    return y
''',
    "window": '''
def _window(x, start, stop):
    """x from sample start up to stop, and zero elsewhere."""
    y = np.zeros_like(x)
    y[start:stop] = x[start:stop]
    return y
''',
    "matrix": '''
def _matrix(x, matrix, outputs):
    """A matrix times the whole trial, stacked sample by sample."""
    return (matrix @ x.ravel()).reshape(LENGTH, outputs)
''',
    "low_rank": '''
def _low_rank(x, left, right, rank, outputs):
    """The product of two thin matrices times the whole trial, stacked sample by sample."""
    return (left @ (right @ x.ravel())).reshape(LENGTH, outputs)
''',
    "pad": '''
def _pad(x, count):
    """The `count` samples of x, with the padding before them and zeros after."""
    return np.pad(x, ((PADDING, LENGTH - PADDING - count), (0, 0)))
''',
    "crop": '''
def _crop(x):
    """The trial's own samples of x."""
    return x[PADDING : PADDING + SAMPLES]
''',
    "add": """
def _add(x, y, factor):
    return x + factor * y
""",
    "clip": '''
def _clip(x, limit):
    """x, with no sample larger than the limit."""
    return x * (limit / np.maximum(abs(x), limit))
''',
}

_SPELLING = {
    "call": "np.{name}({0})",
    "**": "np.power({0}, {1})",
    "/": "np.divide({0}, {1})",
    "min": "np.fmin({0}, {1})",
    "max": "np.fmax({0}, {1})",
}

_START = '''\
    """The next trial's input, from this trial's input u and its error e."""
    shape = np.shape(u)
    expected = ("u", u, SAMPLES, INPUTS), ("e", e, SAMPLES + PADDING, OUTPUTS)
    for name, signal, samples, channels in expected:
        if len(signal) != samples or np.size(signal) != samples * channels:
            raise ValueError(f"{name} must be {samples} samples of {channels} channel(s)")
    u = np.reshape(u, (SAMPLES, INPUTS)).astype(np.result_type(np.asarray(u), NUMBER))
    e = np.reshape(e, (-1, OUTPUTS)).astype(np.result_type(np.asarray(e), NUMBER))'''


def write(update: Update, name: str) -> str:
    recipe = update.recipe
    usage = [
        "",
        f"    u = update({update.parameters})",
        "",
        "A signal is an array (samples, channels), or 1-D.",
    ]
    lines = [f"# {line}".rstrip() for line in update.about + usage]
    lines += ["", "import numpy as np", ""]
    lines += [f"{key} = {value!r}" for key, value in update.constants().items()]
    lines += [f"NUMBER = {'complex' if update.is_complex else 'float'}", "", ""]
    lines += [f"def update({update.parameters}):", _START]
    if update.schedule:
        lines += [
            "    # the schedule",
            "    trial = np.float64(trial)",
            '    with np.errstate(all="ignore"):',
        ]
        lines += [f"        {assignment}" for assignment in update.schedule_in(_SPELLING)]
    for step in recipe.steps:
        if step.comment:
            lines.append(f"    # {step.comment}")
        arguments = ", ".join(spelt(argument, "None") for argument in step.arguments)
        lines.append(f"    {step.result.name} = _{step.helper}({arguments})")
    lines += [f"    return {recipe.steps[-1].result.name}.reshape(shape)", ""]
    lines += [_HELPERS[helper] for helper in recipe.helpers()]
    for key, table in recipe.tables.items():
        lines += ["", f"{key} = np.array([", *(f"    [{row}]," for row in rows(table, "j")), "])"]
    return "\n".join(lines) + "\n"
