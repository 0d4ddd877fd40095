"""The pieces of a page. All markup is made by `tag`, so no name of the user's can become any."""

import base64
import html
import math
from collections.abc import Iterable, Mapping, Sequence

from pdeopt.io.report.data import Picture, Run

ABSENT = "–"
_SPELLINGS = {"hessian": "Hessian", "kkt": "KKT", "krylov": "Krylov"}


class Html(str):
    """Finished markup. Any other string is text, which `tag` escapes."""


def tag(element: str, /, *content: str, **attributes: str) -> Html:
    """An element. In an attribute's name, an underscore stands for a hyphen."""
    settings = "".join(
        f' {name.strip("_").replace("_", "-")}="{html.escape(value)}"'
        for name, value in attributes.items()
    )
    if element in ("img", "meta"):
        return Html(f"<{element}{settings}>")
    inside = "".join(part if isinstance(part, Html) else html.escape(part) for part in content)
    return Html(f"<{element}{settings}>{inside}</{element}>")


def section(heading: str, *content: str, **attributes: str) -> str:
    """A card of the page."""
    return tag("section", tag("h2", heading), *content, **attributes)


def note(text: str) -> str:
    """A paragraph in small print."""
    return tag("p", text, class_="note")


def lists(tables: Mapping[str, Mapping[str, str] | None]) -> str:
    """Tables of names and values side by side, each under its title unless it is empty."""
    columns = [
        tag("div", tag("h3", title), tag("table", *(_row(*pair) for pair in table.items())))
        for title, table in tables.items()
        if table
    ]
    return tag("div", *columns, class_="columns facts") if columns else ""


def table(
    headings: Sequence[str], rows: Iterable[tuple[Sequence[str], str]], kind: str = ""
) -> str:
    """Rows of texts, each with its class. The first text is the row's name."""
    body = []
    for (name, *texts), style in rows:
        # A narrow page has no room for columns, and shows each cell under its label.
        pairs = zip(headings[1:], texts, strict=True)
        cells = (tag("td", text, data_label=heading) for heading, text in pairs)
        body.append(tag("tr", tag("th", name), *cells, class_=style))
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    return tag("table", head, tag("tbody", *body), class_=f"rows {kind}".strip())


def pictures(run: Run, *kinds: str) -> str:
    """A run's pictures of some kinds, side by side."""
    figures = [figure(picture) for picture in run.pictures if picture.kind in kinds]
    return tag("div", *figures, class_="columns") if figures else ""


def figure(picture: Picture) -> str:
    """The picture bears its title, but in a font that lacks many scripts."""
    caption = "" if picture.title.isascii() else tag("figcaption", picture.title)
    return tag("figure", image(picture.png, "png", picture.title), caption)


def image(content: bytes, kind: str, description: str) -> str:
    """One that the page holds itself."""
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return tag("img", alt=description, src=source)


def words(name: str) -> str:
    """A key of result.json, as a reader would say it."""
    return " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))


def number(value: float | None, form: str = ".6g") -> str:
    """With a true minus sign. A whole number is given in full."""
    if value is None:
        return ABSENT
    return (f"{value:,}" if isinstance(value, int) else f"{value + 0.0:{form}}").replace("-", "−")


def vector(values: Sequence[float | None], form: str = ".6g") -> str:
    """In brackets, unless it has one entry."""
    text = ", ".join(number(value, form) for value in values)
    return text if len(values) == 1 else f"({text})"


def span(least: float | None, greatest: float | None, form: str = ".6g") -> str:
    """One number, if both ends read the same."""
    low, high = number(least, form), number(greatest, form)
    return low if low == high else f"{low} to {high}"


def duration(seconds: float | None) -> str:
    """In the units that suit it."""
    if seconds is None or not math.isfinite(seconds):
        return ABSENT
    if seconds < 100:
        return f"{seconds:.3f} s" if seconds < 1 else f"{seconds:.3g} s"
    if (whole := round(seconds)) < 3600:
        return f"{whole // 60} min {whole % 60} s"
    return f"{whole // 3600} h {whole % 3600 // 60} min"


def _row(name: str, text: str) -> str:
    return tag("tr", tag("th", name), tag("td", text))
