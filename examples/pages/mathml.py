"""A Markdown extension that turns formulas into MathML, so that the site needs no script."""

import html
import re

import markdown
from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


class _Formulas(markdown.postprocessors.Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_typeset, text)


class _Extension(markdown.Extension):
    def extendMarkdown(self, md: markdown.Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "mathml", 0)


makeExtension = _Extension
