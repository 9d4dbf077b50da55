import inspect

import stdlib_models
from tests.stdlib.gallery import PAGE, refreshed


def test_every_model_has_an_example_and_a_plan():
    sections = PAGE.read_text(encoding="utf-8").split("\n### ")
    for name, function in inspect.getmembers(stdlib_models, inspect.isfunction):
        if "priors" in inspect.signature(function).parameters:
            assert any(f"model = lib.{name}(" in text and "\nPlan: " in text for text in sections), name


def test_the_plans_are_those_that_the_compiler_derives():
    text = PAGE.read_text(encoding="utf-8")
    assert refreshed(text) == text, "run tests/stdlib/gallery.py to refresh the page"
