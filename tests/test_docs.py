"""The examples in the docstrings, the manual, the README and examples/ run as written."""

import doctest
import importlib
import inspect
import os
import runpy
import sys
from pathlib import Path

import pytest

import krptt
from benchmarks.tools import manual

ROOT = Path(__file__).parent.parent
MODULES = ["krptt", "krptt.gallery", "krptt.interop", "krptt.mpi", "krptt.qtt", "krptt.sweeps"]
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


def public_functions():
    """With the methods of the public classes."""
    for module in map(importlib.import_module, MODULES):
        for value in map(vars(module).get, module.__all__):
            members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
            public = [member for name, member in members if not name.startswith("_")]
            yield from filter(inspect.isfunction, (getattr(m, "__func__", m) for m in public))


def test_every_public_function_has_an_example():
    functions = set(public_functions())
    assert len(functions) > 90
    assert not [f.__qualname__ for f in functions if ">>>" not in (f.__doc__ or "")]


@pytest.mark.filterwarnings("ignore")  # the other packages warn freely
@pytest.mark.parametrize(
    "function", [*map(vars(krptt.interop).get, krptt.interop.__all__), krptt.gallery.cookies]
)
def test_examples_with_optional_packages(function):
    """`test_docstrings` skips these lines."""
    names = [name for name in function.__name__.split("_") if name not in ("from", "to")]
    package = {"cookies": "skfem"}.get(names[0], names[0])
    if not os.environ.get("KRPTT_REQUIRE_PEERS"):
        pytest.importorskip(package)
    text = inspect.getdoc(function).replace("# doctest: +SKIP", "")
    test = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
