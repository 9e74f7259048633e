"""The examples and the docs' code run, and the docs agree with the code."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import riccati_sde as rs
from riccati_sde.schemes._methods import METHODS, NOISE_TYPES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("docs/tutorials/*.md")]
INDEX = ROOT / "examples/README.md"
EXAMPLES = sorted(set(ROOT.glob("examples/*/*.py")) - set(ROOT.glob("examples/benchmarks/*")))
CODE = {
    page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for page in PAGES
}
MODULES = [rs, rs.studies, rs.plot, rs.lq, rs.hedging]
PUBLIC = [(m, name) for m in MODULES for name in m.__all__ if callable(getattr(m, name))]

pytestmark = pytest.mark.filterwarnings("ignore:.*passed through a pole:riccati_sde.SolverWarning")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example_prints_finite_results_and_saves_its_pictures(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\b(nan|inf)\b", printed)
    assert any(Path().glob("*.png")) == ("savefig" in script.read_text("utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda path: path.stem)
def test_code_of_page_runs_and_prints_finite_results(page, capsys):
    exec(compile("\n".join(CODE[page]), str(page), "exec"), {})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\b(nan|inf)\b", printed)


def test_links_lead_to_files_and_headings():
    for page in [*PAGES, INDEX]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_example_is_in_the_index():
    assert all(f"[{script.name}]" in INDEX.read_text("utf-8") for script in EXAMPLES)


def test_table_of_orders_is_that_of_the_declarations():
    def row(*cells):
        return "| " + " | ".join(cells) + " |"

    rows = [row("Method", *NOISE_TYPES), "|---" * (1 + len(NOISE_TYPES)) + "|"]
    for name, method in METHODS.items():
        orders = (", ".join(f"{n:g}" for n in method.orders[noise]) for noise in NOISE_TYPES)
        rows.append(row(f'`"{name}"`', *orders))
    assert "\n".join(rows) + "\n\n" in (ROOT / "docs/choosing.md").read_text("utf-8")


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_name_is_documented_with_all_its_arguments(module, name):
    value = getattr(module, name)
    assert value.__doc__
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    for argument in inspect.signature(value).parameters.values():
        if argument.kind != argument.VAR_KEYWORD:
            assert re.search(rf"\b{argument.name}\b", value.__doc__), argument.name
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert ">>>" in value.__doc__
    for example in doctest.DocTestFinder().find(value, globs={}):
        assert not runner.run(example).failed
