"""The table of Chib's algorithms in the manual is what the compiler derives."""

import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "algorithms.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| (\d+)\. [^|]*\| (.*) \| (.*) \|$", PAGE, re.MULTILINE)


def derived(statements):
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], namespace)
    exec("\n".join(["m = ppl.Model()", *re.findall(r"`(.*?)`", statements)]), namespace)
    blocks = namespace["m"].plan("gibbs").blocks
    return "<br>".join(f"`{', '.join(block.variables)}`: {block.sampler}" for block in blocks)


def test_every_algorithm_is_listed():
    assert [int(number) for number, _, _ in ROWS] == list(range(5, 18))


@pytest.mark.parametrize(("number", "statements", "sweep"), ROWS, ids=[row[0] for row in ROWS])
def test_the_derived_sweep(number, statements, sweep):
    assert derived(statements) == sweep
