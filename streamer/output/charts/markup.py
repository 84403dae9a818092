"""Builds HTML and SVG, escaping all text."""

from html import escape
from importlib.resources import files

STYLE = (files("streamer.output.charts") / "style.css").read_text()

_VOID = ("meta", "input")


class Markup(str):
    """A string that is already escaped."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Build an element. In attribute names `_` becomes `-`, and a trailing one is dropped."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
    )
    inside = "".join(c if isinstance(c, Markup) else escape(printable(str(c))) for c in children)
    return Markup(f"<{name}{listed}>" + ("" if name in _VOID else f"{inside}</{name}>"))


def document(title: str, style: str, *body: Markup) -> str:
    """Build an HTML page that needs no other file."""
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width"),
        tag("title", title),
        tag("style", Markup(style)),
    )
    return f"<!doctype html>\n{tag('html', tag('head', *head), tag('body', *body), lang='en')}\n"


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _attribute(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else escape(str(value))
