#!/usr/bin/env python3
"""Draws docs/performance.svg from the tables of docs/performance.md.

With --check it only fails if the picture is out of date.
"""

import sys
from html import escape
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
WIDTH, LABELS, LONGEST_BAR, ROW = 760, 290, 410, 22
STYLE = (
    "text{font:13px sans-serif;fill:#222}.title{font-weight:bold}"
    ".ours{fill:#1f6fd0}.other{fill:#9aa3ad}"
)

# A title, the line before its table, and for each bar a label, a row and a column.
Bar = tuple[str, str, int]
PANELS: list[tuple[str, str, list[Bar]]] = [
    (
        "A lookup among 100 million keys, in ns",
        "Lookups in 100 million keys:",
        [
            ("A random cache-line read: the limit", "Random cache-line reads: the limit", 1),
            ("bloomgate", "bloomgate, avx2, batched", 1),
            ("sbbf-rs, not thread-safe", "sbbf-rs, batched", 1),
            ("fastbloom, atomic", "fastbloom, atomic, batched", 1),
            ("broomfilter, not thread-safe", "broomfilter, blocked", 1),
        ],
    ),
    (
        "Server CPU for a request of 120 text keys, in µs",
        "| µs of server CPU, text keys",
        [
            ("bloomgate, streamed", "bloomgate, 25 generations", 3),
            ("bloomgate, 8 calls on each connection", "bloomgate, 25 generations", 2),
            ("bloomgate, 32 connections", "bloomgate, 25 generations", 1),
            ("RedisBloom per user, pipelined", "RedisBloom, a key per user", 3),
            ("RedisBloom per user, 32 connections", "RedisBloom, a key per user", 1),
            ("tonic doing nothing, 32 connections", "tonic, doing nothing", 1),
        ],
    ),
]


def figure(page: str, after: str, row: str, column: int) -> float:
    rest = page[page.index(after) :]
    line = next(line for line in rest.splitlines() if line.startswith(f"| {row} |"))
    return float(line.split("|")[column + 1].split()[0])


def draw(page: str) -> str:
    parts: list[str] = []
    y = 0
    for title, after, bars in PANELS:
        y += 30
        parts.append(
            f'<text class="title" x="12" y="{y}">{escape(title)}: shorter is better</text>'
        )
        values = [figure(page, after, row, column) for _, row, column in bars]
        for (label, _, _), value in zip(bars, values, strict=True):
            y += ROW
            length = round(LONGEST_BAR * value / max(values))
            kind = "ours" if label.startswith("bloomgate") else "other"
            parts += [
                f'<text x="{LABELS - 10}" y="{y}" text-anchor="end">{escape(label)}</text>',
                f'<rect class="{kind}" x="{LABELS}" y="{y - 12}" width="{length}" height="15"/>',
                f'<text x="{LABELS + length + 6}" y="{y}">{value}</text>',
            ]
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 18}">'
    backdrop = f'<style>{STYLE}</style><rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([head, backdrop, *parts, "</svg>\n"])


def main() -> None:
    picture = draw((DOCS / "performance.md").read_text(encoding="utf-8"))
    path = DOCS / "performance.svg"
    if not sys.argv[1:]:
        path.write_text(picture, encoding="utf-8")
    elif sys.argv[1:] != ["--check"]:
        sys.exit(__doc__)
    elif path.read_text(encoding="utf-8") != picture:
        sys.exit(f"{path.name} is out of date: run {sys.argv[0]}")


if __name__ == "__main__":
    main()
