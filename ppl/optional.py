"""Dependencies that only some features need."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of the distribution installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). It comes with "
            f'the extra econ-ppl[{extra}]: in a clone of the repository, run pip install ".[{extra}]"',
            name=module,
        ) from error
