"""A traced program as LLVM's IR, with a grid point in each lane of a vector.

LLVM does not vectorise recursions across grid points reliably, so the text says it outright.
frame.ll has what goes round the program: the loop over blocks of points, and their tables.
"""

from __future__ import annotations

import platform
import struct
from pathlib import Path
from typing import Any

from ilckernels.tracing.arguments import Program, trace

_FRAME = Path(__file__).with_name("frame.ll").read_text("utf-8")

# In the templates {r} is the result, {label} its name without the %, and {r}.x a step on the way.
# $R, $M, $I and $H are vectors of reals, truth values, and integers of 64 and of 32 bits.
# The only liberty is `contract`, the fused multiply-add: the others break tests for NaN.
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_RELATIONS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge"}
_WHOLE = {"+": "add", "-": "sub", "*": "mul", "%": "srem", "<<": "shl"}
_FUNCTIONS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
_TO_EVERY_LANE = """
{r}.first = insertelement $R poison, double {r}.one, i32 0
{r} = shufflevector $R {r}.first, $R poison, $H zeroinitializer"""
_ANY_LANE = """{r}.bits = bitcast $M {0} to i$W
{r}.any = icmp ne i$W {r}.bits, 0
"""
_STATEMENTS = {
    **{sign: f"{{r}} = {word} contract $R {{0}}, {{1}}" for sign, word in _ARITHMETIC.items()},
    **{sign: f"{{r}} = fcmp {word} $R {{0}}, {{1}}" for sign, word in _RELATIONS.items()},
    **{f"whole {sign}": f"{{r}} = {word} i64 {{0}}, {{1}}" for sign, word in _WHOLE.items()},
    **{key: f"{{r}} = call $R @llvm.{word}.v$Wf64($R {{0}})" for key, word in _FUNCTIONS.items()},
    "whole min": "{r} = call i64 @llvm.smin.i64(i64 {0}, i64 {1})",
    "whole max": "{r} = call i64 @llvm.smax.i64(i64 {0}, i64 {1})",
    "count": "{r}.at = getelementptr i64, ptr %counts, i64 {0}\n{r} = load i64, ptr {r}.at",
    "and": "{r} = and $M {0}, {1}",
    "or": "{r} = or $M {0}, {1}",
    "not": "{r} = xor $M {0}, splat (i1 true)",
    "select": "{r} = select $M {0}, $R {1}, $R {2}",
    "negate": "{r} = fneg contract $R {0}",
    "constant": "{r} = bitcast $R {0} to $R",
    "to real": "{r}.one = sitofp i64 {0} to double" + _TO_EVERY_LANE,
    "to whole": "{r}.one = extractelement $R {0}, i32 0\n{r} = fptosi double {r}.one to i64",
    # A float64 has 52 bits of fraction, and above those its exponent plus 1023.
    "mantissa": """{r}.bits = bitcast $R {0} to $I
{r}.fraction = and $I {r}.bits, splat (i64 u0x000FFFFFFFFFFFFF)
{r}.joined = or $I {r}.fraction, splat (i64 u0x3FF0000000000000)
{r} = bitcast $I {r}.joined to $R""",
    "exponent": """{r}.bits = bitcast $R {0} to $I
{r}.top = lshr $I {r}.bits, splat (i64 52)
{r}.short = trunc $I {r}.top to $H
{r}.biased = sitofp $H {r}.short to $R
{r} = fsub $R {r}.biased, splat (double 1023.0)""",
    "exp2": """{r}.biased = fadd $R {0}, splat (double 1023.0)
{r}.top = fptosi $R {r}.biased to $I
{r}.bits = shl $I {r}.top, splat (i64 52)
{r} = bitcast $I {r}.bits to $R""",
    "load": "{address}\n{r} = load $R, ptr {r}.at, align 8",
    "load shared": "{address}\n{r}.one = load double, ptr {r}.at" + _TO_EVERY_LANE,
    "store": "{address}\nstore $R {2}, ptr {r}.at, align 8",
    "loop": """br label {r}.start
{label}.start:
br label {r}.test
{label}.test:
{r} = phi i64 [{0}, {r}.start], [{r}.next, {r}.again]
{r}.goes = icmp slt i64 {r}, {1}
br i1 {r}.goes, label {r}.body, label {r}.end
{label}.body:""",
    "end loop": """br label {r}.again
{label}.again:
{r}.next = add i64 {r}, {0}
br label {r}.test, !llvm.loop !0
{label}.end:""",
    "leave unless": _ANY_LANE + "br i1 {r}.any, label {r}.rest, label {1}.end\n{label}.rest:",
    "when": _ANY_LANE + "br i1 {r}.any, label {r}.body, label {r}.end\n{label}.body:",
    "end when": "br label {r}.end\n{label}.end:",
}

_TABLE = "{r}.at = getelementptr %Table, ptr %tables, i64 {0}, i32 %s\n{r} = load ptr, ptr {r}.at"
_IN_LANES = "{r}.at = getelementptr inbounds $R, ptr {0}, i64 {1}"
#: For each kind of array: its declaration, and the address of a row.
_ARRAYS = {
    "stack": ("{r} = alloca [{0} x $R]", _IN_LANES),
    "heap": (
        "{r}.at = getelementptr ptr, ptr %heap, i64 {0}\n{r} = load ptr, ptr {r}.at",
        _IN_LANES,
    ),
    "table": (_TABLE.replace("%s", "3"), _IN_LANES),
    "shared": (_TABLE.replace("%s", "0"), "{r}.at = getelementptr double, ptr {0}, i64 {1}"),
    "output": ("", "{r}.at = getelementptr inbounds $R, ptr %block.output, i64 {1}"),
}  # fmt: skip

#: On x86 denormal numbers are some 100 times slower, so the kernel treats them as zero.
_SET_MODE = """call void @llvm.x86.sse.stmxcsr(ptr %mode)
%old.mode = load i32, ptr %mode
%flushing = or i32 %old.mode, u0x8040
store i32 %flushing, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)"""
_RESET_MODE = "store i32 %old.mode, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)"
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _spelt(operand: Any) -> str:
    if isinstance(operand, float):
        return f"splat (double 0x{struct.pack('>d', operand).hex()})"
    return f"%{operand}" if isinstance(operand, str) else str(operand)


def source(program: Program, width: int) -> str:
    """Return the module, whose function `kernel` runs `width` points in step. On x86 it flushes
    denormals to zero."""
    top, body, kinds = [], [], dict[str, str]()
    for name, operation, operands in trace(program):
        spelt, names = list(map(_spelt, operands)), {"r": f"%{name}", "label": name}
        if operation in _ARRAYS:
            kinds[name] = operation
            top.append(_ARRAYS[operation][0].format(*spelt, **names))
            continue
        if operation in ("load", "store"):
            kind = kinds[operands[0]]
            names["address"] = _ARRAYS[kind][1].format(*spelt, **names)
            operation = "load shared" if kind == "shared" else operation
        body.append(_STATEMENTS[operation].format(*spelt, **names))
    parts = {
        "$ARRAYS": "\n".join(top), "$BODY": "\n".join(body),
        "$SET_MODE": _SET_MODE * _IS_X86, "$UNSET_MODE": _RESET_MODE * _IS_X86,
        "$R": "<$W x double>", "$M": "<$W x i1>", "$I": "<$W x i64>", "$H": "<$W x i32>",
        "$W": str(width),
    }  # fmt: skip
    text = _FRAME
    for mark, part in parts.items():
        text = text.replace(mark, part)
    return text
