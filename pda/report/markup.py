"""HTML in which text stays text: every string is escaped, unless it was made here."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_MOST_ROWS = 300
_ROWS_IN_VIEW = 24  # a longer table scrolls, which many browsers give no sign of


class Html(str):
    """Markup that is already safe."""


def joined(parts: Iterable[Any]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *children: Any, **attributes: str) -> Html:
    """``class_`` stands for ``class``."""
    written = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name in ("img", "meta") else f"{joined(children)}</{name}>"))


def number(value: Any) -> str:
    if value is None or value != value:
        return "\N{EN DASH}"
    if isinstance(value, int) or 1000 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def share_of_total(share: float) -> str:
    """Water that flows through a model may be corrected by many times what it holds."""
    return f"{share:+.2%}" if abs(share) < 1 else f"{share:+.1f} times its mean"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Html:
    """Strings are set left and numbers right. A column with no values is left out."""
    if not rows:
        return Html()
    kept = [i for i in range(len(header)) if any(row[i] not in (None, "") for row in rows)]
    sides = {i: "text" if isinstance(rows[0][i], str) else "number" for i in kept}
    lines = [tag("tr", *(tag("th", header[i], class_=sides[i]) for i in kept))]
    for row in rows[:_MOST_ROWS]:
        cells = (tag("td", row[i] if isinstance(row[i], str) else number(row[i]), class_=sides[i]) for i in kept)
        lines.append(tag("tr", *cells))
    rest = note(f"summary.json has {len(rows) - _MOST_ROWS:,} more rows.") if len(rows) > _MOST_ROWS else ""
    return joined([tag("div", tag("table", *lines), class_="scroll" + " long" * (len(rows) > _ROWS_IN_VIEW)), rest])


def rows_of(values: Any, path: str = "") -> list[list[Any]]:
    """Nested plain values, a row for each number, text or short list."""
    if isinstance(values, dict):
        return [row for key, inner in values.items() for row in rows_of(inner, f"{path}, {key}" if path else key)]
    items = values if isinstance(values, list) else [values]
    words = [number(item) if item is None or type(item) in (int, float) else str(item)[:300] for item in items[:12]]
    return [[path, ", ".join(words) + ", ..." * (len(items) > 12)]]


def note(*text: Any) -> Html:
    return tag("p", *text, class_="note")


def grid(panels: Iterable[Html], kind: str = "") -> Html:
    return tag("div", *panels, class_=f"grid {kind}".strip())


def legend(*entries: tuple[str, str, str]) -> Html:
    """Each entry has a shape (line, dashed, band, dot, ring or cross), a colour and a label."""
    keys = (tag("span", tag("i", class_=shape, style=f"color:{colour}"), label) for shape, colour, label in entries)
    return tag("p", *keys, class_="legend")


STYLE = Html("""
body{font:16px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:1180px;margin:0 auto;padding:20px;
overflow-wrap:anywhere}
h1{font-size:1.6em;margin:0}h2{margin:1.6em 0 .5em;border-bottom:1px solid #d8dde4}h3{margin:1.2em 0 .3em}
nav a{margin-right:1em;color:#2166ac;display:inline-block}.note{color:#566070;font-size:.92em;margin:.4em 0}
.verdict{font-size:1.15em;font-weight:600;padding:.6em 1em;border-radius:6px;background:var(--tint);color:var(--ink)}
.good{--ink:#17632f;--tint:#e3f4e8}.doubt{--ink:#7a4d00;--tint:#fdf1d6}.bad{--ink:#a01c13;--tint:#fde5e2}
.info{--ink:#435063;--tint:#eceff3}
.finding{display:grid;grid-template-columns:6em 12em 1fr;gap:.2em .8em;padding:.4em 0;border-bottom:1px solid #eceff3;
align-items:baseline}
.badge{background:var(--tint);color:var(--ink);border-radius:1em;text-align:center;font-size:.85em;font-weight:600}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(340px,100%),1fr));gap:10px 16px;margin:.8em 0}
.grid.wide{grid-template-columns:1fr}figure{margin:0;break-inside:avoid}figcaption{font-size:.92em;font-weight:600}
img{width:100%;height:auto;display:block}.natural img{width:auto;max-width:100%}
.scroll{overflow:auto;margin:.8em 0}.long{max-height:30em;border-bottom:2px solid #d8dde4}
table{border-collapse:collapse;font-size:.92em}
th,td{padding:.2em .8em;border-bottom:1px solid #e4e8ed;overflow-wrap:normal}th{position:sticky;top:0;background:#fff}
.text{text-align:left;white-space:pre-wrap;unicode-bidi:plaintext}
.number{text-align:right;font-variant-numeric:tabular-nums}
.legend{font-size:.88em;margin:.3em 0}.legend span{margin-right:1.2em;display:inline-block}
.legend i{display:inline-block;width:20px;margin-right:6px;vertical-align:middle;font-style:normal}
i.line{border-top:2px solid}i.dashed{border-top:2px dashed}i.band{height:11px;background:currentColor;opacity:.25}
.legend i.dot,.legend i.ring{width:4px;height:4px;border:2px solid;border-radius:50%}i.dot{background:currentColor}
.legend i.cross{width:auto}i.cross:before{content:"\\d7"}
.bar{display:inline-block;height:.8em;background:#2166ac}pre{background:#f5f7f9;padding:1em;overflow:auto}
@media(max-width:700px){.finding{grid-template-columns:6em 1fr}.finding>:last-child{grid-column:1/3}}
""")
