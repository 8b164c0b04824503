"""LaTeX as inline SVG, drawn by matplotlib: it needs no script, font or network to be seen."""

from __future__ import annotations

import re
from html import escape

from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_SIZE = 100  # units in an em: whole numbers are then fine enough
_SHORT = 150  # characters of LaTeX that are sure to fit on a line
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_STAND_INS = {r"\&": "&", r"\#": "♯", '"': "”", "`": "‘"}  # for what matplotlib cannot parse
_PLAIN = {"cdot": "·", "leq": "≤", "geq": "≥", "in": "∈", "sum": "Σ", "sim": "~", "ldots": "…"}
_PLAIN |= dict.fromkeys(("left", "right"), "") | dict.fromkeys(("quad", " ", ",", ";"), " ")
_TOKEN = re.compile(r"\\(?:left|right)(?![a-z])|\\.|[{}]| (?:[-+=]|\\leq|\\geq) |.", re.DOTALL)


def typeset(formula: str) -> str:
    """HTML for a formula: pictures between which a line may break, or else its source."""
    try:
        if re.search("[^ -\u04ff\u2000-\u22ff]", formula):
            raise ValueError("the mathematical font lacks this script")
        pictures = " ".join(map(_picture, _pieces(formula)))
    except (ValueError, RecursionError):
        return f"<code>{escape(_lightened(formula))}</code>"
    return f'<span role="math" aria-label="{escape(formula)}">{pictures}</span>'


def _lightened(formula: str) -> str:
    """The source without its commonest commands, to be read as it is."""
    formula = re.sub(r"\\mathrm\{([^{}]*)\}", r"\1", formula)
    return re.sub(r"\\(?:[a-z]+|[ ,;])", lambda m: _PLAIN.get(m[0][1:], m[0]), formula)


def _pieces(formula: str) -> list[str]:
    """A long formula is cut before its outer signs, so its outer brackets cannot stretch."""
    if len(formula) < _SHORT:
        return [formula]
    pieces, depth = [""], 0
    for token in _TOKEN.findall(formula):
        depth += (token == "{") - (token == "}")
        if not depth and token[0] == " " and len(token) > 1:
            pieces.append(f"{{{token.strip()}}}\\;")
        elif depth or token not in (r"\left", r"\right"):
            pieces[-1] += token
    return pieces


def _picture(formula: str) -> str:
    font = FontProperties(family="STIXGeneral", math_fontfamily="stix")
    for unknown, stand_in in _STAND_INS.items():
        formula = formula.replace(unknown, stand_in)
    outline = TextPath((0, 0), f"${formula}$", size=_SIZE, prop=font, usetex=False)
    drawn = outline.vertices[outline.codes != Path.CLOSEPOLY]
    (_, bottom), (right, top) = drawn.min(axis=0) - 2, drawn.max(axis=0) + 2
    steps = [
        "Z" if code == Path.CLOSEPOLY else _COMMANDS[code] + " ".join(f"{x:.0f}" for x in points)
        for points, code in outline.iter_segments(simplify=False)
    ]
    width, height, depth = right / _SIZE, (top - bottom) / _SIZE, bottom / _SIZE
    return (
        f'<svg viewBox="0 {-top:.0f} {right:.0f} {top - bottom:.0f}" '
        f'style="width:{width:.2f}em;height:{height:.2f}em;vertical-align:{depth:.2f}em">'
        f'<path transform="scale(1,-1)" d="{"".join(steps)}"/></svg>'
    )
