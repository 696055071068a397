import ast
from collections import Counter

from support import ROOT


def test_no_class_name_is_used_twice():
    counts = Counter(
        node.name
        for path in (ROOT / "fem_strips").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert counts["Regions"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
