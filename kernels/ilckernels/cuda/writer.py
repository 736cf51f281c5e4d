"""A traced program as CUDA C++, with a thread for each grid point."""

from __future__ import annotations

import functools
import math
from typing import Any

from ilckernels.tracing.arguments import Program, trace

_SIGNATURE = """extern "C" __global__ void {name}(
    int points, const Index* __restrict__ counts, const Index* __restrict__ heap_offsets,
    const double* __restrict__ tables, const Index* __restrict__ layout,
    const int* __restrict__ indices, double* __restrict__ heap, double* __restrict__ output)
{{
const Index point = thread_index();
if (point >= points) return;"""

_REAL = "[[maybe_unused]] const double {name} = "
_MASK = "[[maybe_unused]] const bool {name} = "
_WHOLE = "[[maybe_unused]] const Index {name} = "
_TABLE = """const double* const {name} =
    tables + layout[3 * {0}] + indices[layout[3 * {0} + 2] * points + point];
[[maybe_unused]] const Index {name}_rows = layout[3 * {0} + 1];"""
#: Arrays, which are declared at the top, and how far apart their rows are. Those in device memory
#: are (rows, points), so that neighbouring threads touch neighbouring addresses.
_ARRAYS = {
    "stack": ("double {name}[{0}];", "1"),
    "heap": ("double* const {name} = heap + heap_offsets[{0}] * points + point;", "points"),
    "output": ("double* const {name} = output + point;", "points"),
    "table": (_TABLE, "{name}_rows"),
    "shared": (_TABLE, "1"),
}
_STATEMENTS = {
    **{sign: _REAL + f"{{0}} {sign} {{1}};" for sign in "+-*/"},
    **{sign: _MASK + f"{{0}} {sign} {{1}};" for sign in ("<", "<=", ">", ">=")},
    **{f"whole {sign}": _WHOLE + f"{{0}} {sign} {{1}};" for sign in ("+", "-", "*", "%", "<<")},
    "whole min": _WHOLE + "{0} < {1} ? {0} : {1};",
    "whole max": _WHOLE + "{0} > {1} ? {0} : {1};",
    "count": _WHOLE + "counts[{0}];",
    "and": _MASK + "{0} && {1};",
    "or": _MASK + "{0} || {1};",
    "not": _MASK + "!{0};",
    "select": _REAL + "{0} ? {1} : {2};",
    "constant": _REAL + "{0};",
    "to real": _REAL + "(double){0};",
    "to whole": _WHOLE + "(Index){0};",
    "negate": _REAL + "-{0};",
    "sqrt": _REAL + "sqrt({0});",
    "abs": _REAL + "fabs({0});",
    "floor": _REAL + "floor({0});",
    "exp2": _REAL + "power_of_two({0});",
    "mantissa": _REAL + "mantissa_of({0});",
    "exponent": _REAL + "exponent_of({0});",
    "load": _REAL + "{0}[{1} * {stride}];",
    "read only": _REAL + "__ldg({0} + {1} * {stride});",
    "store": "{0}[{1} * {stride}] = {2};",
    "loop": "for (Index {name} = {0}; {name} < {1}; {name} += {2}) {{",
    "leave unless": "if (!{0}) break;",
    "when": "if ({0}) {{",
    "end loop": "}}",
    "end when": "}}",
}


def _spelt(operand: Any) -> str:
    if isinstance(operand, str):
        return operand
    if isinstance(operand, int):
        return f"({operand}LL)"
    if math.isfinite(operand):
        return f"({operand!r})"
    return "NOT_A_NUMBER" if math.isnan(operand) else "INFINITE" if operand > 0 else "(-INFINITE)"


@functools.lru_cache(256)
def source(program: Program) -> str:
    """Return the kernel's text, but for common.cu."""
    top, body = [_SIGNATURE.format(name=program.name)], []
    strides, tables = dict[str, str](), set[str]()
    for name, operation, operands in trace(program):
        spelt = list(map(_spelt, operands))
        if operation in _ARRAYS:
            declaration, stride = _ARRAYS[operation]
            top.append("[[maybe_unused]] " + declaration.format(*spelt, name=name))
            strides[name] = stride.format(name=name)
            tables |= {name} if declaration is _TABLE else set()
        else:
            stride = strides[operands[0]] if operation in ("load", "store") else ""
            kind = "read only" if operation == "load" and operands[0] in tables else operation
            body.append(_STATEMENTS[kind].format(*spelt, name=name, stride=stride))
    return "\n".join([*top, *body, "}\n"])
