"""The special functions that generated code calls by name, as LLVM IR that numba makes from the kernels."""

import inspect
from typing import Any

import numba

from ppl.kernels import incomplete, special

INLINED = {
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
    function: Any = SPECIAL[name].py_func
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
