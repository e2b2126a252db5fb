"""Puts a benchmark's table between its markers in the docs, and its details in a page of their own."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / "results"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def write_results(name: str, script: str, sections: dict[str, str]) -> None:
    """``results/NAME.md``, with a section for each title."""
    method = "[Results](../../docs/results.md) has the method."
    opening = f"# {name}\n\n`benchmarks/{script}` writes this page. {method}"
    parts = [opening, *(f"## {title}\n\n{text}" for title, text in sections.items())]
    (RESULTS / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def publish(page: str, name: str, text: str) -> None:
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(
        lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8")
    )
    if not found:
        raise SystemExit(f"{path} has no marker for '{name}'")
    path.write_text(content, encoding="utf-8")
