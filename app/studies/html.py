"""The elements of a report's page. Text is escaped here, since names may come from a user."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources

from matplotlib.figure import Figure

from maintgym.envs.core.model import Model
from maintgym.plots import canvas
from maintgym.plots.units import with_units


def page(title: str, body: Iterable[str]) -> str:
    """Return the whole document, around the elements of its `body`."""
    style = resources.files("maintgym.studies").joinpath("report.css").read_text()
    elements = "\n".join(body)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>\n{style}</style></head>"
        f"<body><main>\n{elements}\n</main></body></html>\n"
    )


def tag(name: str, content: str, css_class: str = "") -> str:
    """Return an element that holds the plain text `content`."""
    attribute = f" class={css_class}" if css_class else ""
    return f"<{name}{attribute}>{escape(content)}</{name}>"


def note(content: str) -> str:
    return tag("p", content, "note")


def bullets(items: Iterable[object]) -> str:
    return "<ul>" + "".join(tag("li", str(item)) for item in items) + "</ul>"


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], css_class: str = "numbers"
) -> str:
    """Return a table of plain text. The style sheet aligns it as `numbers` or as `words`."""
    head = "".join(tag("th", heading) for heading in headings)
    body = ""
    for row in rows:
        cells = "".join(tag("td", cell) for cell in row)
        body += f"<tr>{cells}</tr>"
    return f"<div class=scroll><table class={css_class}><tr>{head}</tr>{body}</table></div>"


def picture(model: Model, figure: Figure, description: str) -> str:
    """Return an image that holds its own data, so that the page needs no other file."""
    data = base64.b64encode(canvas.render(with_units(model, figure))).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
