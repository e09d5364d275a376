"""Tables in Markdown and LaTeX."""

import math
import re
from collections.abc import Sequence

from dolfinx_fvm._backend.checks import check_choice

STYLES = ("markdown", "latex")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_FORMATS = {"seconds": ".2f", "total_ratio": ".5f", "goal": ".8g"}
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
    columns = zip(header, *rows, strict=True)
    formats = [_FORMATS.get(name) or _number_format(values) for name, *values in columns]
    symbols = _SYMBOLS if style == "latex" else {}
    texts = [[symbols.get(name) or _entry(name, "", style) for name in header]]
    for row in rows:
        texts.append([_entry(value, spec, style) for value, spec in zip(row, formats, strict=True)])
    if rates:
        texts.append([_entry(rate, ".3f", style) for rate in rates])
    aligned = _aligned(texts)
    return _markdown(aligned) if style == "markdown" else _latex(aligned)


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    """Pad the entries on the left, so that those of a column are equally wide."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(str.rjust, row, widths)) for row in rows]


def _markdown(rows: list[list[str]]) -> str:
    header, *body = rows
    rule = ["-" * (len(name) - 1) + ":" for name in header]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *body])


def _latex(rows: list[list[str]]) -> str:
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "r" * len(rows[0])
    begin = rf"\begin{{tabular}}{{{alignment}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _number_format(column: Sequence[object]) -> str:
    """Choose one format for a column by its positive floats, so that rates stay plain."""
    sizes = [value for value in column if isinstance(value, float) and value > 0]
    return ".3f" if all(0.1 <= size < 1e3 for size in sizes) else ".2e"


def _entry(value: object, spec: str, style: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        text = format(value, spec) if value else "0"
        if style == "markdown":
            return text
        return "$" + re.sub(r"e\+?(-?)0?(\d+)", r"\\cdot10^{\1\2}", text) + "$"
    text = " ".join(str(value).split())
    if style == "markdown":
        return re.sub(r"[\\|*`<\[$]|\b_|_\b", r"\\\g<0>", text)
    return re.sub(r"[\\~^&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)
