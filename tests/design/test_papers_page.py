import runpy
from pathlib import Path


def test_the_page_of_the_papers_figures_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_papers.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/make_papers.py"
