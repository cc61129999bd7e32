"""The code in the manual and the docstrings runs, and the manual matches the package."""

import ast
import doctest
import pathlib
import re

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import pytest

import jaxsde_adapt as jsa

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text("utf-8")
]
SOURCES = sorted(ROOT.glob("jaxsde_adapt/**/*.py"))


@pytest.fixture
def names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield {"jax": jax, "jnp": jnp, "jr": jr, "jsa": jsa}
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, names):
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize(
    "name", [name for name in jsa.__all__ if ">>>" in getattr(jsa, name).__doc__]
)
def test_a_docstrings_example(name, names):
    example = doctest.DocTestParser().get_doctest(getattr(jsa, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: jaxsde_adapt\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jsa.__all__) == [name for name in dir(jsa) if name[0] != "_"]


def test_every_message_under_troubleshooting_is_in_the_source():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    text = " ".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    cells = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.MULTILINE
    )
    quoted = re.findall("`(.*?)`", " ".join(cells))
    assert len(quoted) > 20
    assert [words for words in quoted if words not in text] == []


def test_the_papers_algorithms_are_where_the_method_page_says():
    rows = re.findall(
        r"\| (`.*`) \| `(_\w+/\w+\.py)` \|", (ROOT / "docs/method.md").read_text("utf-8")
    )
    assert len(rows) > 10
    for names, file in rows:
        source = (ROOT / "jaxsde_adapt" / file).read_text("utf-8")
        for name in re.findall(r"(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", source), name
