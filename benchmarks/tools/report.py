"""What a benchmark reports: printed, and kept by name for `manual` to put in place."""

import os
import re
from pathlib import Path


def folder():
    path = Path(os.environ.get("KRPTT_FIGURES", "build/figures"))
    path.mkdir(parents=True, exist_ok=True)
    return path


def print_text(text, name=None):
    text = re.sub(r"(?<=\de[-+])0(?=\d)", "", text)
    print(text, end="\n\n", flush=True)
    if name:
        (folder() / f"{name}.md").write_text(text, encoding="utf-8")


def table(header, rows):
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def print_table(header, rows, name=None):
    print_text(table(header, rows), name)


def print_study(header, rows, name):
    """Only the last row, of the totals, goes into the manual."""
    print_table(header, rows)
    print_table(header[1:], [rows[-1][1:]], name)


def save_plot(figure, name):
    figure.savefig(folder() / f"{name}.png", dpi=100)


def milliseconds(seconds):
    return f"{1e3 * seconds:.{2 if seconds < 0.01 else 0}f}"


def span(ratios):
    """As in "1.2 to 3.4"."""
    return " to ".join(dict.fromkeys(f"{ratio:.1f}" for ratio in (min(ratios), max(ratios))))
