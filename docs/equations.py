"""An MkDocs hook that turns LaTeX into MathML, so that equations need no scripts or network."""

import html
import logging
import re

from latex2mathml.converter import convert

# How pymdownx.arithmatex marks $...$ and $$...$$.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# The converter leaves no space between a function's name and a bare argument.
_FUNCTION = re.compile(r"(<mi>(?:log|ln|exp|sin|cos)</mi>)(?=<mi>|<msub><mi>)")
_log = logging.getLogger("mkdocs.hooks.equations")


def on_page_content(content: str, **_: object) -> str:
    return _EQUATION.sub(_rendered, content)


def _rendered(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # The converter passes an unknown command through as text. A warning fails the strict build.
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        _log.warning("cannot render %s in the equation %s", ", ".join(unknown), latex)
    mathml = _FUNCTION.sub(r'\1<mspace width="0.167em" />', mathml)
    return f'<{tag} class="equation">{mathml}</{tag}>'
