"""Tables in Markdown and LaTeX."""

import math
import re
from collections.abc import Sequence

from dolfinx_fvm._backend.checks import check_choice

STYLES = ("markdown", "latex")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_FORMS = {"seconds": ".2f", "total_ratio": ".5f"}
_SYMBOLS = {
    "level": r"$\ell$",
    "eta": r"$\eta$",
    "error": r"$|||u-u_h|||$",
    "l2_error": r"$\|u-u_h\|_{L^2}$",
    "distance": r"$|||u_{\mathrm{FVM}}-u_{\mathrm{FEM}}|||$",
    "total_ratio": "total ratio",
    "theta": r"$\theta$",
    "theta_osc": r"$\theta'$",
}


def table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    style: str,
    rates: Sequence[object] | None = None,
) -> str:
    """Lay out rows of text, integers, floats and None, and a last one of rates. Text stays text."""
    check_choice("style", style, STYLES)
    forms = [_FORMS.get(c[0]) or _number_format(c) for c in zip(header, *rows, strict=True)]
    symbols = _SYMBOLS if style == "latex" else {}
    cells = [[symbols.get(name) or _cell(name, "", style) for name in header]]
    cells += [[_cell(v, f, style) for v, f in zip(row, forms, strict=True)] for row in rows]
    cells += [[_cell(v, ".3f", style) for v in rates]] if rates else []
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    padded = [[c.rjust(width) for c, width in zip(row, widths, strict=True)] for row in cells]
    if style == "markdown":
        padded.insert(1, ["-" * (width - 1) + ":" for width in widths])
        return "".join(f"| {' | '.join(row)} |\n" for row in padded)
    head, *body = (" & ".join(row) + r" \\" for row in padded)
    begin = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _number_format(column: Sequence[object]) -> str:
    """Choose one format for a column by its positive floats, so that rates stay plain."""
    sizes = [value for value in column if isinstance(value, float) and value > 0]
    return ".3f" if all(0.1 <= size < 1e3 for size in sizes) else ".2e"


def _cell(value: object, form: str, style: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        text = format(value, form) if value else "0"
        if style == "markdown":
            return text
        return "$" + re.sub(r"e\+?(-?)0?(\d+)", r"\\cdot10^{\1\2}", text) + "$"
    text = " ".join(str(value).split())
    if style == "markdown":
        return re.sub(r"[\\|*`<\[$]|\b_|_\b", r"\\\g<0>", text)
    return re.sub(r"[\\~^&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)
