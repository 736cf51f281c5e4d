"""The update for MATLAB and Octave, which call a function by the name of its file."""

from __future__ import annotations

import re

from ilcsweep._common.errors import SweepError, shown
from ilcsweep._presentation.code.steps import Update, rows, spelt

_HELPERS = {
    "taps": """
function y = ilc_taps(x, taps, first, count, outputs)
% y(i) = sum_k taps(k) x(i + first + k - 1), where x is zero outside the trial.
n = size(x, 1);
y = zeros(n, outputs);
for k = 1:count
    ahead = first + k - 1;
    i = max(1 - ahead, 1):min(n - ahead, n);
    y(i, :) = y(i, :) + x(i + ahead, :) * reshape(taps(k, :), [], outputs);
end
end""",
    "forwards": """
function y = ilc_forwards(x, systems, step, states, outputs, gains)
% [next state; y] = system [state; v] from rest, where v is x, or gains(i) [state; x].
% Sample i has the system that starts after row (i - 1) * step of systems.
y = zeros(size(x, 1), outputs);
state = zeros(1, states);
for i = 1:size(x, 1)
    given = [state, x(i, :)];
    if ~isempty(gains)
        given(states + 1:end) = given * reshape(gains(i, :), numel(given), []);
    end
    result = given * systems((i - 1) * step + (1:states + outputs), :).';
    state = result(1:states);
    y(i, :) = result(states + 1:end);
end
end""",
    "backwards": """
function y = ilc_backwards(x, systems, step, states, outputs, gains)
% The adjoint of the recursion that systems and gains define, from the trial's end.
y = zeros(size(x, 1), outputs);
state = zeros(1, states);
for i = size(x, 1):-1:1
    given = [state, x(i, :)];
    result = given * conj(systems((i - 1) * step + (1:numel(given)), :));
    if ~isempty(gains)
        fed_back = result(states + 1:end) * reshape(gains(i, :), [], outputs)';
        result(states + 1:end) = 0;
        result = result + fed_back;
    end
    state = result(1:states);
    y(i, :) = result(states + 1:end);
end
end""",
    "window": """
function y = ilc_window(x, start, stop)
% Samples start + 1 to stop of x, and zero elsewhere.
y = zeros(size(x));
y(start + 1:stop, :) = x(start + 1:stop, :);
end""",
    "matrix": """
function y = ilc_matrix(x, matrix, outputs)
% A matrix times the whole trial, stacked sample by sample.
y = reshape(matrix * reshape(x.', [], 1), outputs, []).';
end""",
    "low_rank": """
function y = ilc_low_rank(x, left, right, ~, outputs)
% The product of two thin matrices times the whole trial, stacked sample by sample.
y = reshape(left * (right * reshape(x.', [], 1)), outputs, []).';
end""",
    "pad": """
function y = ilc_pad(x, count)
% The count samples of x, with the padding before them and zeros after.
y = zeros({LENGTH}, size(x, 2));
y({PADDING} + (1:count), :) = x;
end""",
    "crop": """
function y = ilc_crop(x)
% The trial's own samples of x.
y = x({PADDING} + (1:{SAMPLES}), :);
end""",
    "add": """
function y = ilc_add(x, y, factor)
y = x + factor * y;
end""",
    "clip": """
function y = ilc_clip(x, limit)
% x, with no sample larger than the limit.
y = x .* (limit ./ max(abs(x), limit));
end""",
}

_SPELLING = {
    "call": "real({name}({0}))",
    "**": "real({0} ^ {1})",
    "min": "min({0}, {1})",
    "max": "max({0}, {1})",
}

_START = """
shape = size(u);
if isvector(u) && INPUTS == 1, u = u(:); end
if isvector(e) && OUTPUTS == 1, e = e(:); end
if ~isequal([size(u), size(e)], [SAMPLES, INPUTS, SAMPLES + PADDING, OUTPUTS])
    error('u must be %d by %d, and e %d by %d', SAMPLES, INPUTS, SAMPLES + PADDING, OUTPUTS);
end"""


def write(update: Update, name: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise SweepError(
            f"MATLAB calls a function by its file's name, which {shown(name)} cannot be. Use a "
            "letter, and then letters, digits or underscores, as in update.m."
        )
    recipe = update.recipe
    usage = [
        "",
        f"    u = {name}({update.parameters});",
        "",
        "A signal has a row for each sample, from row 1.",
    ]
    lines = [
        f"function u = {name}({update.parameters})",
        *(f"% {line}".rstrip() for line in update.about + usage),
    ]
    lines += ["", *(f"{key} = {value!r};" for key, value in update.constants().items()), _START]
    if update.schedule:
        lines += ["% the schedule", "trial = double(trial);"]
        lines += [f"{assignment};" for assignment in update.schedule_in(_SPELLING)]
    for step in recipe.steps:
        if step.comment:
            lines.append(f"% {step.comment}")
        arguments = ", ".join(spelt(argument, "[]") for argument in step.arguments)
        lines.append(f"{step.result.name} = ilc_{step.helper}({arguments});")
    lines += [f"u = reshape({recipe.steps[-1].result.name}, shape);", "end"]
    lines += [_HELPERS[helper].format(**update.constants()) for helper in recipe.helpers()]
    for key, table in recipe.tables.items():
        lines += ["", f"function table = {key}", "table = ["]
        lines += [*(f"    {row}" for row in rows(table, "i")), "];", "end"]
    return "\n".join(lines) + "\n"
