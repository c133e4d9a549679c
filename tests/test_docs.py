"""The manual's code, the examples, and the manual's references to the code."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

import hankel_tl as htl
from tests.helpers import HAS_TORCH, ROOT, python

PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE = {
    page: code
    for page, text in PAGES.items()
    if (code := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}
needs_torch = pytest.mark.skipif(not HAS_TORCH, reason="torch is not installed")


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def case(path, text):
    return pytest.param(path, id=path.name, marks=[needs_torch] * ("import torch" in text))


@pytest.mark.parametrize("page", [case(page, "".join(blocks)) for page, blocks in CODE.items()])
def test_code_blocks_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in CODE[page]:
        exec(compile(block, page.name, "exec"), names)


SCRIPTS = [*sorted(ROOT.glob("examples/*.py")), *sorted(ROOT.glob("examples/gallery/*.py"))]


@pytest.mark.parametrize("script", [case(path, path.read_text("utf-8")) for path in SCRIPTS])
def test_examples_run(script, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    if script.name == "many_signals.py":  # its workers import the main module
        print(python("-W", "error::UserWarning", "-W", "error::RuntimeWarning", script))
    else:
        monkeypatch.setattr("sys.argv", [str(script)])
        runpy.run_path(str(script), run_name="__main__")
    pictures = [path.name for path in tmp_path.glob("*.png")]
    assert capsys.readouterr().out or pictures
    assert all(f"images/{name}" in "".join(PAGES.values()) for name in pictures)
    assert script.parent.name != "gallery" or pictures == [f"{script.stem}.png"]


def test_links_and_named_tests_exist():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    for page, text in PAGES.items():
        for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(test_\w+)`", text):
            assert f"def {name}(" in tests


def test_the_manual_covers_every_public_function():
    manual = "".join(PAGES.values())
    assert not [name for name in htl.__all__ if name.islower() and name not in manual]
    assert set(dir(htl)) == {*htl.__all__, "__version__"}


@needs_torch
def test_the_api_reference_builds(tmp_path):
    python(ROOT / "scripts/api_reference.py", tmp_path)
    page = (tmp_path / "hankel_tl.html").read_text(encoding="utf-8")
    assert all(f'id="{name}"' in page for name in htl.__all__)
    assert "StrongHankelForm" in (tmp_path / "hankel_tl/nn.html").read_text(encoding="utf-8")


@needs_torch
def test_the_api_page_is_current():
    written = runpy.run_path(str(ROOT / "scripts/api_page.py"))["page"]()
    assert PAGES[ROOT / "docs/api.md"] == written, "Run python scripts/api_page.py."
