"""Compiling generated source, keeping the machine code on disk, and loading it."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from ppl.codegen import prelude, translate
from ppl.kernels.cache import cache_root, source_key
from ppl.kernels.native import Kernel

_MOST_OPTIMISED_LINES = 3000
"""Beyond this, LLVM's better instruction selection and register allocation take more time than they save."""
_LOADED: dict[Any, "Library"] = {}


class Library:
    """Machine code, loaded for the life of the process."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        with global_compiler_lock:
            return int(self._engine.get_function_address(function))


def load(source: str, kernels: Mapping[str, Kernel]) -> Library:
    """The compiled source, which calls each of `kernels` by its key."""
    key = (source, *kernels.values())
    with global_compiler_lock:
        if key not in _LOADED:
            signatures = [(name, kernel.parameters, kernel.result) for name, kernel in kernels.items()]
            entry = _cached(f"{source}{signatures}", lambda: _compile(source, kernels))
            called, _, code = entry.partition(b"\n")
            for name in called.decode().split():
                llvm.add_symbol(f"ppl.shared.{name}", _shared(name).address(f"ppl.{name}"))
            for name, kernel in kernels.items():
                llvm.add_symbol(f"ppl.kernel.{name}", kernel.address)
            _LOADED[key] = Library(code)
        return _LOADED[key]


def assembly(source: str, kernels: Mapping[str, Kernel]) -> str:
    """What the source compiles to on this processor."""
    with global_compiler_lock:
        machine = _target_machine(2)
        return str(machine.emit_assembly(_optimised(translate.Translation(source, kernels), machine, 2)))


def _compile(source: str, kernels: Mapping[str, Kernel]) -> bytes:
    """A line that names the special functions it calls, and then an object file."""
    _announce()
    level = 2 if source.count("\n") <= _MOST_OPTIMISED_LINES else 0
    translation, machine = translate.Translation(source, kernels), _target_machine(level)
    code: bytes = machine.emit_object(_optimised(translation, machine, level))
    return " ".join(sorted(translation.called)).encode() + b"\n" + code


def _optimised(translation: translate.Translation, machine: Any, level: int) -> Any:
    module = llvm.parse_assembly(translation.text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    exported = [function.name for function in module.functions if not function.is_declaration]
    for name in sorted(translation.inlined):
        module.link_in(_definition(name))
    module.verify()
    if translation.is_worth_optimising:
        _optimise(module, exported, machine, level)
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return module


def _optimise(module: Any, exported: list[str], machine: Any, level: int) -> None:
    for value in [*module.functions, *module.global_variables]:
        if not value.is_declaration and value.name not in exported and not value.name.startswith("llvm."):
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=max(level, 1))
    options.loop_vectorization, options.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def _definition(name: str) -> Any:
    return llvm.parse_bitcode(
        _cached(f"IR {name}", lambda: llvm.parse_assembly(prelude.definition(name)).as_bitcode())
    )


@functools.cache
def _shared(name: str) -> Library:
    """One copy of a special function, for the calls that are not in a vectorised loop."""

    def build() -> bytes:
        module, machine = _definition(name), _target_machine(2)
        _optimise(module, [f"ppl.{name}"], machine, 2)
        return bytes(machine.emit_object(module))

    return Library(_cached(f"object {name}", build))


@functools.cache
def _processor() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target_machine(level: int) -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = (
        "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    )
    return target.create_target_machine(name, features, level, relocation, "jitdefault", jit=True)


@functools.cache
def _toolchain() -> str:
    sources = [source_key(Path(str(file))) for file in (__file__, prelude.__file__, translate.__file__)]
    return repr((sources, llvmlite.__version__, _processor()))


def _cached(description: str, build: Callable[[], bytes]) -> bytes:
    """Each entry starts with a checksum, since loading damaged machine code would end the process."""
    key = hashlib.sha256((_toolchain() + description).encode())
    path = cache_root() / "generated" / key.hexdigest()[:40]
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(key.digest() + stored[32:]).digest():
            return stored[32:]
    content = build()
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, "draft")
            draft.write_bytes(hashlib.sha256(key.digest() + content).digest() + content)
            os.replace(draft, path)
    return content


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("Compiling the model; later runs reuse the result.", file=sys.stderr, flush=True)
