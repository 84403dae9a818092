"""The notation for fields: paths, fallbacks with `|`, composites with `+`, and 'constants'."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

KAFKA, ROW = "$kafka", "$row"
"""Fields that a record is given from outside of its value."""


class Match(NamedTuple):
    """A path step that selects the first element of a list whose field `name` is `text`."""

    name: str
    text: str


Path = tuple[str | int | Match, ...]
Term = Path | str
"""A path into the record, or a constant if it is a string."""

UNNAMEABLE = re.compile(r'["`\\\x00-\x1f]')
"""Matches the characters that the decoder does not allow in a name."""

_BARE = r"[^.|+\[\]`'\s](?:[^.|+\[\]`]*[^.|+\[\]`\s])?"
_NAME = rf"`([^`]+)`|({_BARE})"
_SELECTOR = r"\[(-?\d+)\]|\[([^=\]]+)=([^\]]*)\]"
_SEGMENT = rf"(?:{_NAME})(?:{_SELECTOR})*"
_TERM = re.compile(rf"\s*(?:'(?P<text>[^']*)'|(?P<path>{_SEGMENT}(?:\.{_SEGMENT})*))\s*")
_STEP = re.compile(rf"{_NAME}|{_SELECTOR}")


@dataclass(frozen=True)
class Field:
    parts: tuple[tuple[Term, ...], ...]
    """The parts that `+` joins. Each takes the first of its `|` terms that has a value."""

    @property
    def paths(self) -> list[Path]:
        return [term for part in self.parts for term in part if not isinstance(term, str)]

    @property
    def constant(self) -> str | None:
        first = self.parts[0][0]
        return first if isinstance(first, str) and len(self.parts) == 1 else None


@cache
def parse_field(text: str) -> Field:
    parts: list[list[Term]] = [[]]
    at = 0
    while found := _TERM.match(text, at):
        path = tuple(map(_step, _STEP.finditer(found["path"] or "")))
        parts[-1].append(path or found["text"])
        if any(map(UNNAMEABLE.search, leading_names(path))):
            raise ValueError(f"{text!r}: a name cannot have a double quote or a backslash in it")
        if found.end() == len(text):
            return Field(tuple(map(tuple, parts)))
        if text[found.end()] == "+":
            parts.append([])
        elif text[found.end()] != "|":
            break
        at = found.end() + 1
    raise ValueError(
        f"{text!r} is not a field. Write it like user.id, items[0].sku, a | b, a + b or "
        "'constant', and put a name that has one of .|+[] in it between backticks"
    )


def _step(found: re.Match[str]) -> str | int | Match:
    quoted, bare, index, name, text = found.groups()
    return quoted or bare or (int(index) if index else Match(name.strip(), text.strip(" '\"")))


def leading_names(path: Path) -> tuple[str, ...]:
    """Return the steps of `path` before the first that goes into a list."""
    end = next((at for at, step in enumerate(path) if not isinstance(step, str)), len(path))
    return tuple(map(str, path[:end]))


def format_path(path: Path) -> str:
    """Format a path as the text that `parse_field` reads."""

    def piece(step: str | int | Match) -> str:
        if isinstance(step, str):
            return f".{step}" if re.fullmatch(_BARE, step) else f".`{step}`"
        return f"[{step}]" if isinstance(step, int) else f"[{step.name}={step.text}]"

    return "".join(map(piece, path))[1:]


def leaves(node: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each scalar's path and value. A list gives its key-value entries, or its first item."""
    if isinstance(node, dict):
        for name, child in node.items():
            if name and not UNNAMEABLE.search(name):
                yield from leaves(child, (*path, name))
    elif isinstance(node, list) and path:
        if all(isinstance(each, dict) and each.keys() == {"key", "value"} for each in node):
            for each in (each for each in node if re.fullmatch(r"[\w$.-]+", str(each["key"]))):
                yield from leaves(each["value"], (*path, Match("key", str(each["key"])), "value"))
        else:
            yield from leaves(node[0], (*path, 0))
    elif path:
        yield path, node


def with_value(node: Any, path: Path, value: Any) -> Any:
    """Set `value` at `path` unless one is there. Returns `node`, changed in place if possible."""
    if not path:
        return value if node is None else node
    step, rest = path[0], path[1:]
    if isinstance(step, str):
        node = node if isinstance(node, dict) else {}
        node[step] = with_value(node.get(step), rest, value)
        return node
    node = node if isinstance(node, list) else []
    if isinstance(step, Match):
        named = [isinstance(each, dict) and each.get(step.name) == step.text for each in node]
        if not any(named):
            node.append({step.name: step.text})
        step = [*named, True].index(True)
    node += [None] * (max(step + 1, -step) - len(node))
    node[step] = with_value(node[step], rest, value)
    return node
