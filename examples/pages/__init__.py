"""Writes measured tables and figures into the manual."""

import os
import pathlib
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

DOCS = pathlib.Path(__file__).resolve().parents[2] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def save_figure(figure: Any, name: str) -> None:
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)


def machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {os.cpu_count()} cores ({name[1] if name else platform.machine()}), with "
        f"Python {platform.python_version()} and jax {jax.__version__}, in float64."
    )


def _with_part(text: str, name: str, content: str | list[Any]) -> str:
    """Text goes between the part's markers, and a list into the table's row of that name."""
    if isinstance(content, list):
        before, rest = text.split(f"\n| `{name}` |")
        row = " | ".join(map(str, content))
        return f"{before}\n| `{name}` | {row} |\n" + rest.partition("\n")[2]
    before, rest = text.split(f"<!-- {name} -->")
    after = rest.split(f"<!-- end {name} -->")[1]
    return f"{before}<!-- {name} -->\n\n{content}\n\n<!-- end {name} -->{after}"


def run_parts(page: str, parts: dict[str, Callable[[], Any]]) -> None:
    """Run the parts named on the command line, or all, and put each into the page."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from: {', '.join(parts)}.")
    for name, part in {"machine": machine, **parts}.items():
        if name in ("machine", *(sys.argv[1:] or parts)):
            started = time.perf_counter()
            content = part()
            print(f"\n## {name}, in {time.perf_counter() - started:.0f} s\n\n{content}", flush=True)
            text = (DOCS / page).read_text(encoding="utf-8")
            (DOCS / page).write_text(_with_part(text, name, content), encoding="utf-8")
