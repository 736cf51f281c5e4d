"""An input's coefficients in the functions of a basis law."""

from __future__ import annotations

from ilckernels.arrays import Array
from ilcsweep._problem.blocks.basis_law import Span


def in_words(span: Span | None, coefficients: Array | None) -> list[str]:
    """List the last input's coefficients, and the line that starts another move from them."""
    if span is None or coefficients is None:
        return []
    numbers = [f"{value:.6g}" for value in coefficients]
    width, quote = max(map(len, numbers)), '"' * (coefficients.dtype.kind == "c")
    listed = ", ".join(f"{quote}{number}{quote}" for number in numbers)
    return [
        "The last input has these coefficients:",
        *(f"  {x:>{width}}  {label}" for x, label in zip(numbers, span.labels, strict=True)),
        f"  To start another move from them, set tracking.initial_input = [{listed}].",
    ]
