"""The special functions that generated code calls by name, as LLVM IR that numba makes from the kernels."""

import inspect
import math
from typing import Any

import numba

from ppl.kernels import incomplete, special
from ppl.kernels.native import inline
from ppl.kernels.pointers import choose
from ppl.kernels.primitives import from_bits, to_bits
from ppl.kernels.special import _normal_tail

_SMALLEST_NORMAL = 2.0**-1022
_ONE_BITS, _ROOT_HALF_BITS = 1023 << 52, 0x3FE6A09E667F3BCD


@inline
def _normalised_bits(x: float) -> int:
    """Shifted so that the exponent steps up at √2. Logarithms near zero then suffer no cancellation."""
    return to_bits(x * choose(x < _SMALLEST_NORMAL, 2.0**54, 1.0)) + (_ONE_BITS - _ROOT_HALF_BITS)


@inline
def mantissa(x: float) -> float:
    """Between √½ and √2, whatever x is."""
    return from_bits((_normalised_bits(x) & ((1 << 52) - 1)) + _ROOT_HALF_BITS)


@inline
def log_over_mantissa(x: float) -> float:
    """log(x) - log(mantissa(x)), with the infinities and NaN of log(x)."""
    # Under the bits of 2^52, a small whole number is the excess over 2^52.
    biased = from_bits((_normalised_bits(x) >> 52) & 2047 | (1075 << 52))
    exponent = biased - choose(x < _SMALLEST_NORMAL, 2.0**52 + 1077.0, 2.0**52 + 1023.0)
    value = choose(x < math.inf, exponent * math.log(2.0), x)
    return choose(x <= 0.0, choose(x == 0.0, -math.inf, math.nan), value)


@inline
def scaled_ndtr(x: float) -> float:
    """Φ(x), times exp(x²/2) if x is negative."""
    bell, scaled = _normal_tail(x)
    return choose(x < 0.0, scaled, 1.0 - bell * scaled)


INLINED: dict[str, Any] = {
    function.__name__: function for function in (mantissa, log_over_mantissa, scaled_ndtr)
} | {
    name: getattr(special, name)
    for name in (
        "exp",
        "log",
        "log1p",
        "softplus",
        "expit",
        "log_ndtr",
        "ndtr",
        "mills",
        "log1mexp",
        "logaddexp",
    )
}
"""Free of branches, so a loop that holds a copy of one still vectorises."""
SPECIAL = INLINED | {
    name: getattr(incomplete, name)
    for name in ("gammaln", "digamma", "ndtri", "log_gammainc", "log_gammaincc", "log_betainc")
}


def definition(name: str) -> str:
    """A module that defines `ppl.<name>`, with the C calling convention."""
    function = SPECIAL[name].py_func
    count = len(inspect.signature(function).parameters)
    signature = (numba.float64,) * count
    options = {
        "error_model": "numpy",
        "fastmath": SPECIAL[name].targetoptions["fastmath"],
        "forceinline": True,
    }
    compiled = numba.njit(signature, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
    arguments = ", ".join(f"double %x{i}" for i in range(count))
    return f"""{compiled.inspect_llvm(signature)}
define double @ppl.{name}({arguments}) alwaysinline {{
  %result = alloca double
  %exception = alloca ptr
  call i32 @"{compiled.overloads[signature].fndesc.mangled_name}"(ptr %result, ptr %exception, {arguments})
  %value = load double, ptr %result
  ret double %value
}}
"""
