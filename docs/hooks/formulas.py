"""Typesets the formulas as MathML while the site is built, so that it needs no script."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _typeset(match: re.Match) -> str:
    tag, source = match.groups()
    mathml = convert(html.unescape(source), display="block" if tag == "div" else "inline")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)
