"""The package's lines by folder, at some commits. Usage: lines.py COMMIT..., with `.` for now."""

import ast
import collections
import pathlib
import sys
import tempfile

from pages import table

from .commits import ROOT, unpack

KINDS = "code", "imports", "prose", "blank"


def _kinds(source: str) -> list[str]:
    stripped = [line.strip() for line in source.splitlines()]
    kinds = ["prose" if line[:1] == "#" else "code" if line else "blank" for line in stripped]
    for node in ast.walk(ast.parse(source)):
        is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_text or isinstance(node, ast.Import | ast.ImportFrom):
            for line in range(node.lineno - 1, node.end_lineno or node.lineno):
                kinds[line] = "prose" if is_text else "imports"
    return kinds


def _count(commit: str) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        if commit != ".":
            unpack(commit, folder)
        for path in pathlib.Path(ROOT if commit == "." else folder).glob("jaxsde_adapt/**/*.py"):
            kinds = _kinds(path.read_text("utf-8"))
            counts.update(kinds)
            counts.update({"all": len(kinds), f"`{path.parent.name}`": len(kinds)})
    return counts


if __name__ == "__main__":
    counts = list(map(_count, sys.argv[1:]))
    folders = sorted({name for each in counts for name in each if name.startswith("`")})
    rows = [[name, *(each[name] for each in counts)] for name in ("all", *KINDS, *folders)]
    print(table(["lines", *sys.argv[1:]], rows))
