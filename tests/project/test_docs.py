"""The code in the README and the manual runs, and their links lead somewhere."""

import re

import jax
import pytest

import jaxnt

from ..conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
CODE = {page: re.findall(r"^```python\n(.*?)^```", TEXTS[page], re.S | re.M) for page in PAGES}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.thorough] * (page != PAGES[0]))
        for page in PAGES
        if CODE[page]
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        exec(compile("\n".join(CODE[page]), str(page), "exec"), {"__name__": __name__})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", TEXTS[page]):
        assert (page.parent / target).exists(), target


def test_api_page_names_everything_public():
    for name in [*jaxnt.__all__, *jaxnt.nn.__all__]:
        assert re.search(rf"(:: |`)jaxnt\.(nn\.)?{name}\b", TEXTS[ROOT / "docs" / "api.md"]), name


def test_the_changelog_begins_with_this_version():
    newest, *_ = re.findall(r"^## (.*)", TEXTS[ROOT / "docs" / "changelog.md"], re.M)
    assert newest == jaxnt.__version__
