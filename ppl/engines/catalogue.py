"""The engines that `method=` knows by name. Each module is imported only when its engine is asked for."""

import importlib

from ppl.engines.base import ENGINES, BaseEngine
from ppl.errors import ModelError

_MODULES = {
    "auto": "auto",
    "mh": "metropolis",
    "random-walk": "metropolis",
    "tailored": "metropolis",
    "nuts": "nuts",
    "slice": "slice",
    "griddy": "griddy",
    "rejection": "rejection",
    "ards": "ards",
    "admit": "admit",
    "tempering": "tempering",
    "is": "importance",
    "aris": "ards",
    "admit-is": "admit",
    "smc": "smc",
}
NAMES = tuple(_MODULES)


def engine_named(name: str) -> BaseEngine:
    """The engine of that name, with its default options."""
    if isinstance(name, str) and name in _MODULES:
        importlib.import_module(f"ppl.engines.{_MODULES[name]}")
    if not isinstance(name, str) or name not in ENGINES:
        known = ", ".join(map(repr, dict.fromkeys([*NAMES, *ENGINES])))
        raise ModelError(f"There is no engine called {name!r}. The engines are {known}.")
    return ENGINES[name]()
