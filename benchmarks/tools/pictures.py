"""Run each how-to of the manual, and draw its picture with the code that it shows."""

import contextlib
import doctest
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from .report import save_plot

HOW_TOS = Path(__file__).parents[2] / "docs" / "how-to"


def main():
    plt.switch_backend("agg")
    plt.rcParams.update({"figure.figsize": (6.4, 3.2), "figure.constrained_layout.use": True})
    for page in sorted(HOW_TOS.glob("*.md")):
        if f"plots/{page.stem}.png" not in page.read_text("utf-8"):
            continue
        names = {}
        blocks = re.findall(r"```(pycon|python)\n(.*?)```", page.read_text("utf-8"), re.S)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            for kind, code in blocks:
                exec(doctest.script_from_examples(code) if kind == "pycon" else code, names)
        save_plot(plt.gcf(), page.stem)
        plt.close()


if __name__ == "__main__":
    main()
