"""The examples in the docstrings, the manual, the README and examples/ run as written."""

import doctest
import importlib
import runpy
import sys
from pathlib import Path

import pytest

import krptt
from benchmarks.tools import manual

ROOT = Path(__file__).parent.parent
MODULES = ["krptt", "krptt.gallery", "krptt.interop", "krptt.mpi", "krptt.sweeps"]
PAGES = [page for page in manual.pages(ROOT) if ">>>" in page.read_text(encoding="utf-8")]


def test_docstrings():
    names = [*MODULES, *(name for name in sys.modules if name.startswith("krptt."))]
    results = [doctest.testmod(importlib.import_module(name), globs={}) for name in set(names)]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8").replace(
        "```", ""
    )  # a fence would count as expected output
    for package in ("quimb", "skfem", "tqdm"):
        if f"<!-- needs {package} -->" in text:
            pytest.importorskip(package)
    test = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_heat_example(capsys):
    runpy.run_path(ROOT / "examples" / "heat.py", run_name="__main__")
    _, rank, _, error = capsys.readouterr().out.split()
    assert rank == "3,"
    assert float(error) < 1e-8


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in krptt.__all__ if f"krptt.{name}\n" not in reference]
