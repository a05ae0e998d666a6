"""The command that rewrites the manual's figures."""

from pathlib import Path

import pytest

from benchmarks.tools import manual

ROOT = Path(__file__).parent.parent
PAGE = """# Title
<!-- figure a -->
old
<!-- end -->
between
<!-- figure ab -->
other
<!-- end -->
"""
TABLE = "| ÷ |\n| --- |\n| \\1 |"


@pytest.fixture
def root(tmp_path):
    for folder in "docs/plots", "docs/deep", "found":
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "docs/deep/page.md").write_text(PAGE, "utf-8")
    (tmp_path / "README.md").write_text("<!-- figure a.headline -->\n<!-- end -->\n", "utf-8")
    (tmp_path / "found/a.md").write_text(TABLE, "utf-8")
    (tmp_path / "found/a.png").write_bytes(b"plot")
    return tmp_path


def test_only_the_named_figures_change(root):
    (root / "found/a.headline.md").write_text("fast", "utf-8")
    for _ in range(2):
        manual.rewrite(root, "a", root / "found", "caption")
        page = (root / "docs/deep/page.md").read_text("utf-8")
        assert page == PAGE.replace("old\n", f"\n{TABLE}\n\ncaption\n\n")
    assert "-->\n\nfast\n\n<!--" in (root / "README.md").read_text("utf-8")
    assert (root / "docs/plots/a.png").read_bytes() == b"plot"


def test_a_broken_measurement_changes_nothing(root):
    with pytest.raises(LookupError, match=r"a\.headline"):
        manual.rewrite(root, "a", root / "found", "caption")
    assert (root / "docs/deep/page.md").read_text("utf-8") == PAGE
    assert not (root / "docs/plots/a.png").exists()


def test_every_figure_has_one_place_and_a_measurement():
    places = manual.places(ROOT)
    assert len(places) == len(set(places))
    assert {name.partition(".")[0] for name in places} == set(manual.MEASUREMENTS) - {"pictures"}
