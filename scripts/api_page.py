"""Write docs/api.md from the public names' signatures and the first lines of their docstrings."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hankel_tl as htl

PAGE = Path(__file__).parents[1] / "docs/api.md"
INTRODUCTION = """# API reference

These are all the public names. Other modules are internal. `help(htl.complete)` shows a name's
whole description, with an example. For all of those as web pages, run
`python scripts/api_reference.py` and open `site/index.html`. This page is written from the
docstrings by `python scripts/api_page.py`.
"""
CONSTRUCTED = ("HankelTensor", "HankelLinear", "HankelForm", "StrongHankelForm", "LowRankFilter")
"""The classes that users call. The others are results and errors."""
HOOKIMPL = "Pluggy's marker for the `hankel_tl_fft` hook of an [FFT plugin](fft-plugins.md)."


def signature(function: Any) -> str:
    """The parameters and their defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(bare))


def entry(name: str, value: Any, is_called: bool) -> str:
    summary = (inspect.getdoc(value) or "").split("\n\n")[0].replace("\n", " ")
    return f"- `{name}{signature(value) if is_called else ''}`: {summary}"


def entries(module: Any) -> Iterator[str]:
    for name in module.__all__:
        value = getattr(module, name)
        if name == "hookimpl":
            yield f"- `hookimpl`: {HOOKIMPL}"
            continue
        yield entry(name, value, name in CONSTRUCTED or not inspect.isclass(value))
        for member, method in vars(value).items() if inspect.isclass(value) else ():
            function = getattr(value, member) if isinstance(method, classmethod) else method
            is_public = member[0] != "_" and member != "of"  # which builds a result internally
            if is_public and inspect.isroutine(function) and function.__doc__:
                yield "  " + entry(f".{member}", function, is_called=True)


def page() -> str:
    modules = (htl, htl.nn, htl.exact, htl.plot)
    sections = (f"\n## `{one.__name__}`\n\n" + "\n".join(entries(one)) + "\n" for one in modules)
    return INTRODUCTION + "".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
