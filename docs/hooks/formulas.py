"""Typesets the formulas as MathML while the site is built, so that it needs no script."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# As operators, bars and slashes would be stretched and spaced out. Matrix orders need that space.
_TIGHT = re.compile(r"<mo[^>]*>(&#x0007C;|&#x02016;|&#x0002F;)</mo>")
_ORDERS = re.compile(r"<mi>(&#x02AAF;|&#x02AB0;|&#x0227C;|&#x0227D;)</mi>")


def _typeset(match: re.Match) -> str:
    tag, source = match.groups()
    source = re.sub(r"\\[lr]Vert", r"\\|", html.unescape(source))
    mathml = convert(source, display="block" if tag == "div" else "inline")
    mathml = _ORDERS.sub(r"<mo>\1</mo>", _TIGHT.sub(r"<mi>\1</mi>", mathml))
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)
