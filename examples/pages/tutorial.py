"""Run the manual's tutorial, and put what it prints and draws into the page."""

import contextlib
import io
import re
from typing import Any

import matplotlib.pyplot as plt

from pages import DOCS, save_figure

PAGE = DOCS / "tutorial.md"
BLOCK = re.compile(
    r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?(?=(?:\n!\[[^\]]*\]\(figures/(\w+)\.png\))?)",
    re.DOTALL,
)
names: dict[str, Any] = {}


def run(block: re.Match[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(block[2], names)
    if block[3]:
        save_figure(plt.gcf(), block[3])
    return block[1] + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")


PAGE.write_text(BLOCK.sub(run, PAGE.read_text(encoding="utf-8")), encoding="utf-8")
