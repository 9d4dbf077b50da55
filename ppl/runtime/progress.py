"""The progress bar."""

import importlib.util
import sys
from typing import Any


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Bar:
    """Appears at its first update, so a quick run prints and imports nothing."""

    def __init__(self, wanted: bool | None, unit: str) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.wanted = on_terminal or _in_notebook() if wanted is None else wanted
        self.unit = unit
        self._bar: Any = None

    def show(self, stage: str, done: int, total: int) -> None:
        if not self.wanted:
            return
        if self._bar is None:
            has_widgets = _in_notebook() and importlib.util.find_spec("ipywidgets")
            tqdm = importlib.import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm
            self._bar = tqdm(
                desc=stage,
                total=total,
                initial=done,
                unit=f" {self.unit}",
                unit_scale=total > 999,
                leave=False,
            )
        self._bar.total = total
        self._bar.set_description(stage, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
