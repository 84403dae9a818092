"""JSON records to columns. Only the wanted fields are built, and a bad record spoils no other."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import accumulate, repeat
from operator import attrgetter
from typing import Any

import msgspec

from connectors.errors import BadValueError

MAX_RECORD_BYTES = 1 << 20
MAX_NESTING = 256

_Tree = dict[str, "_Tree"]
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class Decoded:
    def __init__(
        self, rows: list[Any], problems: dict[int, BadValueError], routes: dict[str, list[str]]
    ) -> None:
        self.problems = problems
        """By row: records that are not JSON objects."""
        self._rows, self._routes = rows, routes

    def field(self, path: str) -> list[Any]:
        """None where a record lacks it."""
        values = self._rows
        with suppress(AttributeError):
            return list(map(attrgetter(".".join(self._routes[path])), values))
        for attribute in self._routes[path]:
            values = list(map(getattr, values, repeat(attribute), repeat(None)))
        return values


class JsonDecoder:
    def __init__(self, paths: Iterable[str]) -> None:
        tree: _Tree = {}
        self._routes: dict[str, list[str]] = {}
        for path in paths:
            node, route = tree, []
            for name in path.split("."):
                child = node.setdefault(name, {})
                route.append(f"f{list(node).index(name)}")
                node = child
            self._routes[path] = route
        self._decode: Callable[[bytes], Any] = msgspec.json.Decoder(_struct(tree)).decode

    def decode(self, values: Sequence[Any]) -> Decoded:
        problems: dict[int, BadValueError] = {}
        try:
            # Only a long record can be over a limit.
            if max(map(len, values), default=0) <= 2 * MAX_NESTING:
                b"\n".join(
                    values
                ).decode()  # The decoder does not look inside fields that it skips.
                return Decoded(list(map(self._decode, values)), problems, self._routes)
        except (TypeError, ValueError, msgspec.MsgspecError):
            pass
        rows = []
        for row, value in enumerate(values):
            try:
                rows.append(self._decode_one(value))
            except BadValueError as problem:
                rows.append(None)
                problems[row] = BadValueError(problem.reason, problem.detail)
        return Decoded(rows, problems, self._routes)

    def _decode_one(self, value: bytes | None) -> Any:
        if value is None:
            raise BadValueError("tombstone", "the record has no value")
        if len(value) > 2 * MAX_NESTING:
            _check_limits(value)
        try:
            value.decode()
            return self._decode(value)
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            raise _diagnose(value, error) from None


def _struct(tree: _Tree) -> type:
    """Attributes are numbered, since a field can have any name."""
    other = str | int | float | bool | list[Any] | None
    fields = [
        (
            f"f{index}",
            _struct(child) | other if child else Any,
            msgspec.field(default=None, name=name),
        )
        for index, (name, child) in enumerate(tree.items())
    ]
    return msgspec.defstruct("Record", fields, gc=False)


def _check_limits(value: bytes) -> None:
    if len(value) > MAX_RECORD_BYTES:
        raise BadValueError("too_large", f"the record is over {MAX_RECORD_BYTES:,} bytes long")
    if value.count(b"{") + value.count(b"[") > MAX_NESTING:
        brackets = _STRING.sub(b"", value).translate(None, _NOT_BRACKETS)
        if max(accumulate(1 if c in b"[{" else -1 for c in brackets), default=0) > MAX_NESTING:
            raise BadValueError("too_deep", f"the record is nested over {MAX_NESTING} levels deep")


def _diagnose(value: bytes, error: Exception) -> BadValueError:
    if not value.strip():
        return BadValueError("empty", "the record is empty")
    try:
        value.decode()
    except UnicodeDecodeError as bad:
        return BadValueError("invalid_utf8", f"byte {bad.start} of the record is not UTF-8")
    if not isinstance(error, msgspec.ValidationError):
        return BadValueError("invalid_json", str(error))
    if "out of range" in str(error):
        return BadValueError("not_finite", str(error))
    return BadValueError("wrong_type", "the record is not an object, or a row has too many cells")


def nest(flat: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The record that has these values at these dotted paths."""
    record: dict[str, Any] = {}
    for path, value in flat:
        node = record
        *parents, last = path.split(".")
        for name in parents:
            if not isinstance(node.get(name), dict):
                node[name] = {}
            node = node[name]
        node.setdefault(last, value)
    return record


def paths_in(record: Any, prefix: str = "") -> list[str]:
    if not isinstance(record, dict):
        return [prefix[:-1]] if prefix else []
    return [path for name, value in record.items() for path in paths_in(value, f"{prefix}{name}.")]
