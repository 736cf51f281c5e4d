"""The update as a header for C99 and C++, which allocates nothing."""

from __future__ import annotations

import re
import zlib

from ilcsweep._presentation.code.steps import Operand, Update, rows, spelt

#: Each takes its result first, and after its first signal the number of that one's channels.
_HELPERS = {
    "taps": """
/* y[i] = sum_k taps[k] x[i + first + k], where x is zero outside the trial. */
static inline void ilc_taps(ilc_number *y, const ilc_number *x, long inputs,
                            const ilc_number *taps, long first, long count, long outputs)
{
    for (long i = 0; i < ILC_LENGTH; i++)
        for (long r = 0; r < outputs; r++) {
            ilc_number sum = 0;
            for (long k = 0; k < count; k++) {
                const long at = i + first + k;
                if (at < 0 || at >= ILC_LENGTH) continue;
                for (long c = 0; c < inputs; c++)
                    sum += taps[(k * outputs + r) * inputs + c] * x[at * inputs + c];
            }
            y[i * outputs + r] = sum;
        }
}""",
    "forwards": """
/* [next state, y] = system [state, v] from rest, where v is x, or gains[i] [state, x].
   Sample i has the system that starts at row i * step of systems. */
static inline void ilc_forwards(ilc_number *y, const ilc_number *x, long inputs,
                                const ilc_number *systems, long step, long states, long outputs,
                                const ilc_number *gains)
{
    const long width = states + inputs;
    ilc_number given[ILC_WIDEST] = {0}, result[ILC_WIDEST] = {0};
    for (long i = 0; i < ILC_LENGTH; i++) {
        const ilc_number *system = systems + i * step * width;
        for (long c = 0; c < inputs; c++) given[states + c] = x[i * inputs + c];
        if (gains) {
            for (long r = 0; r < inputs; r++) {
                result[r] = 0;
                for (long c = 0; c < width; c++)
                    result[r] += gains[(i * inputs + r) * width + c] * given[c];
            }
            for (long r = 0; r < inputs; r++) given[states + r] = result[r];
        }
        for (long r = 0; r < states + outputs; r++) {
            result[r] = 0;
            for (long c = 0; c < width; c++) result[r] += system[r * width + c] * given[c];
        }
        for (long r = 0; r < states; r++) given[r] = result[r];
        for (long r = 0; r < outputs; r++) y[i * outputs + r] = result[states + r];
    }
}""",
    "backwards": """
/* The adjoint of the recursion that systems and gains define, from the trial's end. */
static inline void ilc_backwards(ilc_number *y, const ilc_number *x, long inputs,
                                 const ilc_number *systems, long step, long states, long outputs,
                                 const ilc_number *gains)
{
    const long width = states + outputs;
    ilc_number given[ILC_WIDEST] = {0}, result[ILC_WIDEST] = {0};
    for (long i = ILC_LENGTH - 1; i >= 0; i--) {
        const ilc_number *system = systems + i * step * width;
        for (long r = 0; r < inputs; r++) given[states + r] = x[i * inputs + r];
        for (long c = 0; c < width; c++) {
            result[c] = 0;
            for (long r = 0; r < states + inputs; r++)
                result[c] += ILC_CONJ(system[r * width + c]) * given[r];
        }
        if (gains) {
            for (long r = 0; r < outputs; r++) {
                given[r] = result[states + r];
                result[states + r] = 0;
            }
            for (long c = 0; c < width; c++)
                for (long r = 0; r < outputs; r++)
                    result[c] += ILC_CONJ(gains[(i * outputs + r) * width + c]) * given[r];
        }
        for (long r = 0; r < states; r++) given[r] = result[r];
        for (long r = 0; r < outputs; r++) y[i * outputs + r] = result[states + r];
    }
}""",
    "window": """
/* x from sample start up to stop, and zero elsewhere. */
static inline void ilc_window(ilc_number *y, const ilc_number *x, long channels, long start,
                              long stop)
{
    for (long k = 0; k < ILC_LENGTH * channels; k++)
        y[k] = k >= start * channels && k < stop * channels ? x[k] : 0;
}""",
    "matrix": """
/* A matrix times the whole trial. */
static inline void ilc_matrix(ilc_number *y, const ilc_number *x, long inputs,
                              const ilc_number *matrix, long outputs)
{
    const long width = ILC_LENGTH * inputs;
    for (long r = 0; r < ILC_LENGTH * outputs; r++) {
        y[r] = 0;
        for (long c = 0; c < width; c++) y[r] += matrix[r * width + c] * x[c];
    }
}""",
    "low_rank": """
/* The product of two thin matrices times the whole trial. */
static inline void ilc_low_rank(ilc_number *y, const ilc_number *x, long inputs,
                                const ilc_number *left, const ilc_number *right, long rank,
                                long outputs)
{
    const long width = ILC_LENGTH * inputs;
    for (long r = 0; r < ILC_LENGTH * outputs; r++) y[r] = 0;
    for (long k = 0; k < rank; k++) {
        ilc_number weight = 0;
        for (long c = 0; c < width; c++) weight += right[k * width + c] * x[c];
        for (long r = 0; r < ILC_LENGTH * outputs; r++) y[r] += left[r * rank + k] * weight;
    }
}""",
    "pad": """
/* The count samples of x, with the padding before them and zeros after. */
static inline void ilc_pad(ilc_number *y, const ilc_number *x, long channels, long count)
{
    for (long k = 0; k < ILC_LENGTH * channels; k++) {
        const long at = k - ILC_PADDING * channels;
        y[k] = at >= 0 && at < count * channels ? x[at] : 0;
    }
}""",
    "crop": """
/* The trial's own samples of x. */
static inline void ilc_crop(ilc_number *y, const ilc_number *x, long channels)
{
    for (long k = 0; k < ILC_SAMPLES * channels; k++) y[k] = x[k + ILC_PADDING * channels];
}""",
    "add": """
static inline void ilc_add(ilc_number *sum, const ilc_number *x, long channels,
                           const ilc_number *y, double factor)
{
    for (long k = 0; k < ILC_LENGTH * channels; k++) sum[k] = x[k] + factor * y[k];
}""",
    "clip": """
/* x, with no sample larger than the limit. */
static inline void ilc_clip(ilc_number *y, const ilc_number *x, long channels, double limit)
{
    for (long k = 0; k < ILC_LENGTH * channels; k++)
        y[k] = ILC_ABS(x[k]) > limit ? x[k] / ILC_ABS(x[k]) * limit : x[k];
}""",
}

_REAL = """typedef double ilc_number;
#define ILC_CONJ(x) (x)
#define ILC_ABS(x) ((x) < 0 ? -(x) : (x))"""
_COMPLEX = """#ifdef __cplusplus
extern "C++" {
#include <complex>
}
typedef std::complex<double> ilc_number;
#define ILC_I std::complex<double>(0, 1)
#define ILC_CONJ(x) std::conj(x)
#define ILC_ABS(x) std::abs(x)
#else
#include <complex.h>
typedef double complex ilc_number;
#define ILC_I I
#define ILC_CONJ(x) conj(x)
#define ILC_ABS(x) cabs(x)
#endif"""
_USAGE = [
    "",
    "    {function}({parameters});",
    "",
    "replaces u with the next input. Channel c of sample i is at [i * channels + c].",
    "Its work space is static, so only one call may run at a time.",
]


_SPELLING = {
    "call": "{name}({0})",
    "**": "pow({0}, {1})",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
}


def _declared(update: Update) -> str:
    """Return the update's parameters, with their types."""
    return "ilc_number *u, const ilc_number *e" + ", double trial" * bool(update.schedule)


def _body(update: Update) -> list[str]:
    """Write the body of the update in C. Every name that it defines starts with ilc_ or ILC_."""
    recipe = update.recipe
    widest = {"WIDEST": recipe.widest} if recipe.widest else {}
    lines = [f"#define ILC_{key} {value!r}" for key, value in (update.constants() | widest).items()]
    lines += ["", "#include <math.h>"] if update.schedule else []
    lines += ["", _COMPLEX if update.is_complex else _REAL]
    for key, table in recipe.tables.items():
        lines += ["", f"static const ilc_number ILC_{key}[] = {{"]
        lines += [*(f"    {row}," for row in rows(table, "*ILC_I")), "};"]
    lines += [_HELPERS[helper] for helper in recipe.helpers()]
    lines += ["", f"static inline void ilc_update({_declared(update)})", "{"]
    for result in (step.result for step in recipe.steps):
        lines.append(f"    static ilc_number {result.name}[ILC_LENGTH * {result.channels}];")
    if update.schedule:
        lines.append("    /* the schedule */")
        lines += [f"    const double {line};" for line in update.schedule_in(_SPELLING)]
        lines += [] if update.schedule.names else ["    (void)trial;"]
    for step in recipe.steps:
        if step.comment:
            lines.append(f"    /* {step.comment} */")
        x, *others = step.arguments
        assert isinstance(x, Operand)
        rest = (
            f"ILC_{argument}" if isinstance(argument, str) else spelt(argument, "0")
            for argument in others
        )
        arguments = ", ".join([step.result.name, x.name, str(x.channels), *rest])
        lines.append(f"    ilc_{step.helper}({arguments});")
    last = recipe.steps[-1].result.name
    return [
        *lines,
        f"    for (long k = 0; k < ILC_SAMPLES * ILC_INPUTS; k++) u[k] = {last}[k];",
        "}",
    ]


def write(update: Update, name: str) -> str:
    """Write the update as a C header.

    The names start with the file's, so that several laws can be included together.
    """
    name = re.sub(r"^(?![A-Za-z])", "law_", re.sub(r"\W", "_", name, flags=re.ASCII))
    prefix = f"{name}_law" if name.lower() == "ilc" else name  # which would take the short names
    renamed = {"ilc_update": f"{name}_update", "ilc_": f"{prefix}_", "ILC_": f"{prefix.upper()}_"}
    body = re.sub(
        rf"\b({'|'.join(renamed)})", lambda old: renamed[old[1]], "\n".join(_body(update))
    )
    # Two laws in files of one name must clash, rather than have the second skipped.
    guard = f"{prefix.upper()}_H_{zlib.crc32(body.encode()):08X}"
    about = update.about + [
        line.format(function=f"{name}_update", parameters=update.parameters) for line in _USAGE
    ]
    lines = ["/*", *(f" * {line}".rstrip() for line in about), " */"]
    lines += [f"#ifndef {guard}", f"#define {guard}", "", body, ""]
    lines += ["/* Short names, for the first law that is included. */"]
    lines += ["#ifndef ILC_UPDATE_H", "#define ILC_UPDATE_H"]
    lines += [f"#define ILC_{key} {prefix.upper()}_{key}" for key in update.constants()]
    lines += [f"typedef {prefix}_number ilc_number;"]
    call = f"{name}_update({update.parameters});"
    lines += [f"static inline void update({_declared(update)}) {{ {call} }}"]
    return "\n".join([*lines, "#endif", "", "#endif", ""])
