import io
import os
import platform
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ppl.codegen import machine
from ppl.codegen.routines import Density, Function
from ppl.graph.algebra import total
from ppl.graph.node import constant, variable

SCRIPT = """
import hashlib
from ppl.codegen import machine
from ppl.codegen.routines import Function
from ppl.graph.gradient import gradients
from ppl.graph.functions import ONE
from ppl.graph.node import variable
from tests.graph.programs import Program

program = Program(3)
print(hashlib.sha256(
    Function(program.variables, gradients({program.objective()[0]: ONE}, program.variables)).source.encode()
).hexdigest())
machine._announce = lambda: print("compiling")
x = variable(1, "x")
print(Function([x], [x * x + 3.0])([[2.0]])[0].item())
"""


def test_processes_agree_on_the_source_and_share_the_cache(tmp_path, request):
    def output(seed):
        environment = os.environ | {"PPL_CACHE_DIR": str(tmp_path), "PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(
            command, env=environment, cwd=request.config.rootpath, text=True
        ).split()

    first = output("1")
    assert first[1:] == ["compiling", "7.0"]
    assert output("2") == [first[0], "7.0"]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"ruined" + b[105:]])
def test_a_damaged_entry_is_replaced(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(machine, "cache_root", lambda: tmp_path)
    x = variable(1, "x")
    for _ in range(2):
        monkeypatch.setattr(machine, "_LOADED", {})
        assert Function([x], [x + 1.0])([[2.0]])[0].item() == 3
        (entry,) = (tmp_path / "generated").iterdir()
        sound = entry.read_bytes()
        entry.write_bytes(damage(sound))
        assert len(sound) > 105


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "generated").write_text("a file where the folder should be")
    monkeypatch.setattr(machine, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(machine, "_LOADED", {})
    x = variable(1, "x")
    assert Function([x], [x + 1.0])([[2.0]])[0].item() == 3


@pytest.mark.parametrize("terminal", [False, True])
def test_threads_compile_once_and_say_so_on_a_terminal(tmp_path, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(machine, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(machine, "_LOADED", {})
    monkeypatch.setattr(machine, "_announce", machine._announce.__wrapped__)
    x = variable(50, "x")
    function = Function([x], [x - total(x**2)])
    inputs = np.random.default_rng(0).normal(size=(4, 2000, 50))
    with ThreadPoolExecutor(4) as pool:
        results = [result for (result,) in pool.map(function, inputs)]
    assert_allclose(results, inputs - (inputs**2).sum(axis=2, keepdims=True))
    assert stream.getvalue().count("\n") == terminal


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize("name", ["exp", "log", "softplus", "log_ndtr"])
def test_sums_of_special_functions_are_vectorised(name):
    x, data = variable(1, "x"), constant(np.arange(100))
    assembly = Density(x, total(data * (x + data).apply(name))).assembly()
    assert re.search(r"(mul|fmadd\d+)pd", assembly) and "call" not in assembly
