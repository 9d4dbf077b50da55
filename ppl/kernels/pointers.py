"""Addresses and bits: the few things that compiled code needs and Python cannot spell."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _pointer_cast(element: Any) -> Any:
    @intrinsic
    def cast(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), emit

    return cast


floats_at = _pointer_cast(types.float64)
ints_at = _pointer_cast(types.int64)


@intrinsic
def address_of(typing_context: Any, array: Any) -> Any:
    """The address of a pointer's or a contiguous array's first element."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if isinstance(array, types.Array):
            data = context.make_array(array)(context, builder, data).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), emit


@intrinsic
def shifted(typing_context: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), emit


def _caller(result: Any) -> Any:
    @intrinsic
    def call(typing_context: Any, function: Any, addresses: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = ir.IntType(8).as_pointer()
            values = [builder.extract_value(arguments[1], i) for i in range(len(addresses))]
            prototype = ir.FunctionType(context.get_value_type(result), [pointer] * len(values))
            callee = builder.inttoptr(arguments[0], prototype.as_pointer())
            return builder.call(callee, [builder.inttoptr(value, pointer) for value in values])

        return result(types.int64, addresses), emit

    return call


# Each takes a C function's address and a tuple of the addresses to pass to it.
call_for_float = _caller(types.float64)
call_for_int = _caller(types.int64)


@intrinsic
def accumulate(typing_context: Any, total: Any, term: Any) -> Any:
    """An addition that LLVM may reorder, which lets it vectorise a sum."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc", "nsz", "contract"))

    return types.float64(types.float64, types.float64), emit


@intrinsic
def choose(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A conditional expression on floats with no branch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), emit
