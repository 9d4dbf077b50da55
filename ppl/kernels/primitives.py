"""Building blocks of fast kernels that are emitted as LLVM instructions, and so cost no compilation."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

SCRATCH = 2048
"""How many floats `scratch` holds."""


def _reinterpretation(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), emit

    return cast


to_bits = _reinterpretation(types.float64, types.int64)
from_bits = _reinterpretation(types.int64, types.float64)


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """From the constant term up, by Estrin's scheme, whose steps do not wait for each other."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, terms = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=("contract",)), flags=("contract",))
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), emit


@intrinsic
def scratch(typing_context: Any) -> Any:
    """A pointer to floats on the stack, which last until the calling function returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=SCRATCH)

    return types.CPointer(types.float64)(), emit


@intrinsic
def clip(typing_context: Any, x: Any, lower: Any, upper: Any) -> Any:
    """x brought inside the bounds; NaN stays NaN."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = arguments
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return types.float64(types.float64, types.float64, types.float64), emit


@intrinsic
def short_loops(typing_context: Any) -> Any:
    """Keep the calling function's loops plain: on a few elements, vector code runs and compiles slower."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # numba hands the inlining flag of whoever compiles a function first down to it.
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit
