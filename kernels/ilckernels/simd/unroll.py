"""Teach Numba the SIMD values of `vector`, and functions that are unrolled as they compile.

LLVM does not vectorise recursions across grid points reliably, so the kernels say it outright:
a value is one register that holds the same quantity for several points.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from ilckernels.simd.vector import DOUBLE, Complex, Mask, Real, Register, Rows


@dataclass(frozen=True)
class Form:
    """The structure that a kernel is compiled for. Its attributes are constants in the kernel."""

    is_complex: bool = False
    width: int = 8


class _FormType(types.Dummy):
    def __init__(self, value: Form) -> None:
        self.value = value
        super().__init__(repr(value))


class _SimdType(types.Type):
    def __init__(self, role: str, width: int, is_complex: bool = False) -> None:
        self.role, self.width, self.is_complex = role, width, is_complex
        super().__init__(f"{role}{width}{'c' * is_complex}")

    def llvm(self) -> Any:
        vector = ir.VectorType(ir.IntType(1) if self.role == "mask" else DOUBLE, self.width)
        if self.role == "rows":
            return vector.as_pointer()
        return ir.ArrayType(vector, 2) if self.is_complex else vector


register_model(_FormType)(models.OpaqueModel)
typeof_impl.register(Form)(lambda value, context: _FormType(value))
unbox(_FormType)(lambda kind, value, c: NativeValue(c.context.get_dummy_value()))


@register_model(_SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _SimdType) -> None:
        super().__init__(manager, kind, kind.llvm())


def _wrap(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The Python object that stands for a compiled value."""
    if isinstance(kind, _FormType):
        return kind.value
    if isinstance(kind, types.Array):
        return Register(builder, context.make_array(kind)(context, builder, value).data)
    if isinstance(kind, types.Integer):
        return Register(builder, context.cast(builder, value, kind, types.int64))
    role = getattr(kind, "role", None)
    if role == "rows":
        return Rows(builder, value, kind.is_complex)
    if isinstance(kind, types.Complex) or getattr(kind, "is_complex", False):
        return Complex(*(Real(builder, builder.extract_value(value, k)) for k in range(2)))
    return Mask(builder, value) if role == "mask" else Real(builder, value)


def _unwrap(context: Any, builder: Any, result: Any) -> tuple[Any, Any]:
    """The Numba type and the compiled value of a Python object."""
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple):
        kinds, values = zip(*(_unwrap(context, builder, item) for item in result), strict=True)
        kind = types.BaseTuple.from_types(kinds)
        return kind, context.make_tuple(builder, kind, values)
    if isinstance(result, Complex):
        width = result.real.width
        parts = [result.real.spread(part, width) for part in (result.real, result.imag)]
        return _SimdType("lanes", width, True), cgutils.pack_array(builder, parts)
    llvm = result.value.type
    if isinstance(result, Rows):
        return _SimdType("rows", llvm.pointee.count, result.is_complex), result.value
    if isinstance(llvm, ir.VectorType):
        return _SimdType("mask" if isinstance(result, Mask) else "lanes", llvm.count), result.value
    scalars = {"double": types.float64, "i1": types.boolean, "i64": types.int64}
    return scalars[str(llvm)], result.value


def _register(
    function: Callable[..., Any], applies: Callable[[Any], bool], returns_nothing: bool = False
) -> Any:
    def emit(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
        args = [_wrap(context, builder, *pair) for pair in zip(kinds, values, strict=True)]
        return _unwrap(context, builder, function(*args))

    results: dict[Any, Any] = {}

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, kinds))
            if not applies(kinds):
                return None
            if returns_nothing:
                return templates.signature(types.none, *kinds)
            if kinds not in results:  # a dry run into a scrap function shows the result's type
                context = cpu_target.target_context
                llvm = ir.FunctionType(ir.VoidType(), list(map(context.get_value_type, kinds)))
                scrap = ir.Function(ir.Module(), llvm, "scrap")
                builder = ir.IRBuilder(scrap.append_basic_block())
                results[kinds] = emit(context, builder, kinds, scrap.args)[0]
            return templates.signature(results[kinds], *kinds)

    templates.infer_global(function, types.Function(Template))
    return lambda context, builder, signature, args: emit(context, builder, signature.args, args)[1]


def unrolled(function: Callable[..., Any], returns_nothing: bool = False) -> Callable[..., Any]:
    """Let kernels call `function`, which runs once, at compile time, on `vector` objects.

    Its Python loops and lists vanish and leave straight-line SIMD code. It sees a Form as itself.
    Unless it is said to return nothing, it runs once more to show its result's type.
    """
    lower = _register(function, lambda kinds: True, returns_nothing)
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def _has_simd(kinds: Any) -> bool:
    return any(isinstance(kind, _SimdType) for kind in kinds)


for _name in "add sub mul truediv iadd isub imul lt le gt ge and_ or_ getitem".split():  # noqa: SIM905
    _operator = getattr(operator, _name)
    _lower = _register(_operator, _has_simd if _name != "getitem" else lambda k: _has_simd(k[:1]))
    for _pair in ((_SimdType, _SimdType), (_SimdType, types.Number), (types.Number, _SimdType)):
        lower_builtin(_operator, *_pair)(_lower)
for _operator in (operator.neg, operator.invert, abs):
    lower_builtin(_operator, _SimdType)(_register(_operator, _has_simd))
lower_builtin(operator.setitem, _SimdType, types.Integer, types.Any)(
    _register(operator.setitem, lambda kinds: _has_simd(kinds[:1]))
)
