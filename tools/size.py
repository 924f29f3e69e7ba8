"""Count the library's lines of code: those that are not blank, a comment or a docstring."""

import ast
from collections import Counter
from pathlib import Path

from . import ROOT

LIBRARY = ROOT / "lib" / "matchid"


def code_lines(path: Path) -> int:
    source = path.read_text("utf-8")
    lines = dict(enumerate(source.splitlines(), 1))
    for node in ast.walk(ast.parse(source)):
        documented = ast.Module | ast.ClassDef | ast.FunctionDef
        if isinstance(node, documented) and ast.get_docstring(node) is not None:
            for number in range(node.body[0].lineno, (node.body[0].end_lineno or 0) + 1):
                del lines[number]
    return sum(line.strip()[:1] not in ("", "#") for line in lines.values())


def library_size() -> Counter[str]:
    """The lines of code in each folder of the library."""
    sizes: Counter[str] = Counter()
    for path in sorted(LIBRARY.rglob("*.py")):
        sizes[path.parent.relative_to(LIBRARY.parent).as_posix()] += code_lines(path)
    return sizes


if __name__ == "__main__":
    size = library_size()
    for folder, count in [*size.items(), ("all", size.total())]:
        print(f"{count:7,}  {folder}")
