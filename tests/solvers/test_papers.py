"""Each paper's page can be built. The full pages take minutes, and are left to `make bench`."""

from importlib import import_module

import pytest

from tests.benchmarks.papers.page import PaperPage, Value


@pytest.mark.parametrize("kind", ["adaptation", "cdn", "design", "dimensioning", "placement"])
def test_a_papers_page_has_its_figures_beside_ours(kind):
    paper, page = import_module(f"tests.benchmarks.papers.{kind}"), PaperPage(quick=True)
    paper.build(page)
    assert any(value.ours is not None for _, value in page.values)
    assert "<svg" in page.render(paper.TITLE)


def test_a_cause_is_given_only_for_a_difference_of_over_5_percent():
    page = PaperPage()
    page.compare("T", [Value("a", 100, 104, cause="Near."), Value("b", 100, 94, cause="Far.")])
    page.compare("U", [Value("c", 100, None)])
    html = page.render("title")
    assert ("Near." in html, "Far." in html, "Unknown." in html) == (False, True, True)
