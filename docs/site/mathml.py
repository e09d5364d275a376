"""Typeset formulas as MathML while building, so that they need no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_LOG = logging.getLogger(__name__)


def _mathml(latex: str, node: nodes.Element, display: str) -> str:
    # As a superscript, a prime would be raised twice.
    markup = convert(latex.replace("'", "\N{PRIME}"), display=display)
    if "\\" in markup or "<mi>&</mi>" in markup:
        _LOG.warning("This formula has a command that MathML lacks.", location=node)
    # A browser would space bars and slashes like the operators between two terms.
    return re.sub(
        r"<mo([^>]*>(?:&#x0007C;|&#x0002F;)</mo>)", r'<mo lspace="0" rspace="0"\1', markup
    )


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node.astext(), node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    """Write the parts between wide spaces one by one, so that a phone can wrap them."""
    parts = [_mathml(part, node, "block") for part in node.astext().split(r"\qquad")]
    writer.body.append(f'<div class="formula">{"".join(parts)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    """Join Sphinx as an extension."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
