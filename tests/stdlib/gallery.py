"""Run this file to refresh the plans in docs/gallery.md from the examples above them."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "gallery.md"
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\nPlan: [^\n]*\n)?", re.DOTALL)


def refreshed(text):
    names = {}

    def with_plan(match):
        names.pop("model", None)
        exec(match[2], names)
        if "model" not in names:
            return match[1]
        steps = [
            f"{', '.join(f'`{name}`' for name in block.variables)} "
            + ("by an engine chosen in the warm-up" if block.sampler == "auto" else f"by {block.sampler}")
            + " (exact)" * block.exact
            for block in names["model"].plan().blocks
        ]
        return f"{match[1]}\nPlan: {'; '.join(dict.fromkeys(steps))}.\n"

    return _EXAMPLE.sub(with_plan, text)


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
