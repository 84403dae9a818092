"""Rules of the design that import-linter cannot check."""

import ast
from pathlib import Path

from models.registry import KINDS

ROOT = Path(__file__).parent.parent
NAMING_KINDS = (
    ROOT / "streamer/demo",
    ROOT / "streamer/guessing",
    ROOT / "streamer/commands/init.py",
)
"""They write configurations, and hold no shard of the daemon's."""


def nodes(*packages, but=()):
    for path in sorted(path for package in packages for path in (ROOT / package).rglob("*.py")):
        if not any(map(path.is_relative_to, but)):
            for node in ast.walk(ast.parse(path.read_text())):
                yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node


def test_nothing_outside_state_reaches_a_shards_tables():
    reaching = [
        place
        for place, node in nodes("streamer", but=NAMING_KINDS)
        if isinstance(node, ast.Attribute)
        and node.attr in ("tables", "_tables", "_tracker", "table")
        and not (isinstance(node.value, ast.Call) and node.attr == "table")
    ]
    assert reaching == []


def test_nothing_outside_models_asks_which_kind_it_has():
    def asks(node):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            return any(isinstance(side, ast.Constant) and side.value in KINDS for side in sides)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "hasattr"):
            subject, kind = map(ast.unparse, node.args)
            return subject.endswith(("model", "tracker", "settings")) and kind != "dict"
        return isinstance(node, ast.Attribute) and ast.unparse(node).endswith("dtype.names")

    assert [p for p, node in nodes("state", "streamer", but=NAMING_KINDS) if asks(node)] == []
