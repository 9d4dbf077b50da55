"""Generated source to LLVM IR, statement by statement.

The source is a small part of Python: floats, integers, pointers, counted loops and calls. Numba could
compile the like, but takes several times as long. `accumulate` and `compound` add and multiply in any
order, and `choose` is a conditional with no branch.

Two things are promised to LLVM on the source's behalf: pointers that came from different table entries or
parameters never overlap where one is written, and only a loop over `vectorised(...)` is worth vectorising.
"""

import ast
import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

from ppl.codegen.prelude import INLINED, SPECIAL
from ppl.kernels.native import Floats, Ints, Kernel

_FLOAT, _INT, _BOOL, _POINTER = "double", "i64", "i1", "ptr"
_KINDS = {float: _FLOAT, int: _INT, Floats: _POINTER, Ints: _POINTER, None: "void"}
_ARITHMETIC = {
    _FLOAT: {ast.Add: "fadd contract", ast.Sub: "fsub contract", ast.Mult: "fmul contract", ast.Div: "fdiv"},
    _INT: {ast.Add: "add nsw", ast.Sub: "sub nsw", ast.Mult: "mul nsw"},
    _BOOL: {ast.BitAnd: "and", ast.BitOr: "or"},
}
_COMPARISONS = {ast.Lt: "olt", ast.LtE: "ole", ast.Gt: "ogt", ast.Eq: "oeq", ast.NotEq: "une"}
_INTRINSICS = {"abs": "llvm.fabs.f64", "math.sqrt": "llvm.sqrt.f64", "np.floor": "llvm.floor.f64"}
# One value at a time, the C library is as quick as our polynomials.
_IN_C_LIBRARY = frozenset({"exp", "log", "log1p"})
_MOST_LOOPED = 1500
"""Lines in loops, with two for each header. With more, optimising takes tens of seconds."""
_PURE = "nounwind willreturn memory(none)"


class _Value(NamedTuple):
    kind: str
    text: str
    element: str = ""
    """For a pointer, the kind that it points to."""
    region: str = ""
    """For a pointer, the alias tag of what it points into."""

    def __str__(self) -> str:
        return f"{self.kind} {self.text}"


def _float(number: float) -> _Value:
    return _Value(_FLOAT, "0x" + struct.pack(">d", number).hex())


class Translation:
    """`text` is the module. It needs the definitions of `inlined` linked in, and the symbols of `called`."""

    def __init__(self, source: str, kernels: Mapping[str, Kernel]) -> None:
        self.inlined: set[str] = set()
        self.called: set[str] = set()
        self._kernels = kernels
        self._declarations: dict[str, str] = {}
        self._metadata = ['!0 = !{!"regions"}']
        self._lines: list[str] = []
        self._slots: dict[str, _Value] = {}
        self._vectorising = False
        self.is_worth_optimising = source.count("\n        ") + 2 * source.count(" for ") <= _MOST_LOOPED
        functions = [
            self._function(tree) for tree in ast.parse(source).body if isinstance(tree, ast.FunctionDef)
        ]
        self.text = "\n".join([*functions, *self._declarations.values(), *self._metadata])

    def _function(self, tree: ast.FunctionDef) -> str:
        self._lines, self._slots = [], {}
        for parameter in tree.args.args:
            element = _INT if parameter.arg == "table" else _FLOAT
            self._assign(parameter.arg, _Value(_POINTER, f"%{parameter.arg}.given", element, self._region()))
        for statement in tree.body:
            self._statement(statement)
        result = self._lines[-1].split()[1]
        parameters = ", ".join(f"ptr %{parameter.arg}.given" for parameter in tree.args.args)
        slots = [f"{slot.text} = alloca {slot.kind}" for slot in self._slots.values()]
        return "\n".join(
            [f"define {result} @{tree.name}({parameters}) nounwind {{", *slots, *self._lines, "}"]
        )

    def _note(self, text: str) -> str:
        name = f"!{len(self._metadata)}"
        self._metadata.append(f"{name} = {text.replace('SELF', name)}")
        return name

    def _region(self) -> str:
        kind = self._note('!{!"SELF", !0, i64 0}')
        return self._note(f"!{{{kind}, {kind}, i64 0}}")

    def _emit(self, kind: str, instruction: str) -> _Value:
        name = f"%.{len(self._lines)}"
        self._lines.append(instruction if kind == "void" else f"{name} = {instruction}")
        return _Value(kind, name)

    def _assign(self, name: str, value: _Value) -> None:
        slot = self._slots.setdefault(name, value._replace(text=f"%{name}"))
        self._lines.append(f"store {value}, ptr {slot.text}")

    def _statement(self, tree: ast.stmt) -> None:
        match tree:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, [self._value(value) for value in values], strict=True):
                    self._store(target, value)
            case ast.Assign([target], expression):
                self._store(target, self._value(expression))
            case ast.AugAssign(target, operator, expression):
                self._store(target, self._value(ast.BinOp(target, operator, expression)))
            case ast.For(ast.Name(counter), ast.Call(ast.Name(kind), bounds), body):
                vectorised = kind == "vectorised" and self.is_worth_optimising
                self._loop(counter, [self._value(bound) for bound in bounds], body, vectorised)
            case ast.Expr(expression):
                self._value(expression)
            case ast.Return(ast.expr() as expression):
                self._lines.append(f"ret {self._value(expression)}")
            case _:
                raise SyntaxError(f"generated code cannot hold `{ast.unparse(tree)}`")

    def _store(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Subscript):
            cell = self._shifted(self._value(target.value), self._value(target.slice))
            self._lines.append(f"store {value}, {cell}, !tbaa {cell.region}")
        else:
            self._assign(ast.unparse(target), value)

    def _loop(self, counter: str, bounds: list[_Value], body: list[ast.stmt], vectorised: bool) -> None:
        label = f"loop{len(self._lines)}"
        start, stop = bounds[:2] if len(bounds) > 1 else (_Value(_INT, "0"), bounds[0])
        step = bounds[2] if len(bounds) > 2 else _Value(_INT, "1")
        self._assign(counter, start)
        self._lines += [f"br label %{label}", f"{label}:"]
        position = self._value(ast.Name(counter))
        more = self._emit(_BOOL, f"icmp slt {position}, {stop.text}")
        self._lines += [f"br {more}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        self._vectorising = vectorised
        for statement in body:
            self._statement(statement)
        self._vectorising = False
        self._assign(counter, self._emit(_INT, f"add nsw {position}, {step.text}"))
        hints = ['!{!"llvm.loop.unroll.runtime.disable"}']
        hints += [] if vectorised else ['!{!"llvm.loop.isvectorized", i32 1}']
        note = self._note(f"distinct !{{SELF, {', '.join(hints)}}}")
        self._lines += [f"br label %{label}, !llvm.loop {note}", f"{label}.end:"]

    def _shifted(self, pointer: _Value, count: _Value) -> _Value:
        moved = self._emit(_POINTER, f"getelementptr inbounds {pointer.element}, {pointer}, {count}")
        return pointer._replace(text=moved.text)

    def _value(self, tree: ast.expr) -> _Value:
        match tree:
            case ast.Name(name):
                slot = self._slots[name]
                return slot._replace(text=self._emit(slot.kind, f"load {slot.kind}, ptr {slot.text}").text)
            case ast.Constant(int(number)):
                return _Value(_INT, str(number))
            case ast.Constant(float(number)):
                return _float(number)
            case ast.Attribute(ast.Name("math"), name):
                return _float(getattr(math, name))
            case ast.Subscript(pointer, index):
                cell = self._shifted(self._value(pointer), self._value(index))
                return self._emit(cell.element, f"load {cell.element}, {cell}, !tbaa {cell.region}")
            case ast.UnaryOp(ast.USub(), operand):
                return self._emit(_FLOAT, f"fneg {self._value(operand)}")
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("llvm.pow.f64", _FLOAT, [self._value(left), self._value(right)], _PURE)
            case ast.BinOp(left, operator, right):
                a, b = self._value(left), self._value(right)
                return self._emit(a.kind, f"{_ARITHMETIC[a.kind][type(operator)]} {a}, {b.text}")
            case ast.Compare(left, [comparison], [right]):
                a, b = self._value(left), self._value(right)
                return self._emit(_BOOL, f"fcmp {_COMPARISONS[type(comparison)]} {a}, {b.text}")
            case ast.Call(function, arguments):
                name = function.id if isinstance(function, ast.Name) else ast.unparse(function)
                return self._apply(name, [self._value(argument) for argument in arguments])
        raise SyntaxError(f"generated code cannot hold `{ast.unparse(tree)}`")

    def _apply(self, name: str, values: list[_Value]) -> _Value:
        match name, values:
            case "choose", [condition, a, b]:
                return self._emit(a.kind, f"select {condition}, {a}, {b}")
            case "accumulate", [total, term]:
                return self._emit(_FLOAT, f"fadd reassoc nsz contract {total}, {term.text}")
            case "compound", [product, factor]:
                return self._emit(_FLOAT, f"fmul reassoc nsz {product}, {factor.text}")
            case "min", [_, _]:
                return self._call("llvm.smin.i64", _INT, values, _PURE)
            case "shifted", [pointer, count]:
                return self._shifted(pointer, count)
            case (("floats_at" | "ints_at"), [address]):
                pointer = self._emit(_POINTER, f"inttoptr {address} to ptr")
                return pointer._replace(
                    element=_FLOAT if name == "floats_at" else _INT, region=self._region()
                )
            case "int", [number]:
                return self._emit(_INT, f"fptosi {number} to i64")
            case "float", [number]:
                return self._emit(_FLOAT, f"sitofp {number} to double")
            case "call_python", [callback, pointer]:
                return self._emit(_FLOAT, f"call double {callback.text}({pointer})")
        if name in self._kernels:
            return self._call(f"ppl.kernel.{name}", _KINDS[self._kernels[name].result], values, "nounwind")
        return self._call(self._symbol(name), _FLOAT, values, _PURE)

    def _symbol(self, name: str) -> str:
        if name in INLINED and self._vectorising:
            self.inlined.add(name)
            return f"ppl.{name}"
        if name in SPECIAL and name not in _IN_C_LIBRARY:
            self.called.add(name)
            return f"ppl.shared.{name}"
        return _INTRINSICS.get(name, name.removeprefix("math."))

    def _call(self, symbol: str, result: str, values: list[_Value], promises: str) -> _Value:
        kinds = ", ".join(value.kind for value in values)
        self._declarations[symbol] = f"declare {result} @{symbol}({kinds}) {promises}"
        return self._emit(result, f"call {result} @{symbol}({', '.join(map(str, values))})")
