"""Each public function documents its parameters and its result, and has an example that works."""

import doctest
import inspect
import re
from importlib import import_module

import pytest
from public_surface import MODULES

from prefect_reliability.examples import write_demo


def public_functions():
    for path in MODULES:
        module = import_module(f"prefect_reliability.{path}")
        for name in getattr(module, "__all__", ()):
            if not inspect.isclass(value := getattr(module, name)):
                yield pytest.param(getattr(value, "fn", value), path, id=f"{path}.{name}")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docstrings")
    write_demo(folder)
    return folder


@pytest.mark.parametrize(("function", "module"), list(public_functions()))
def test_parameters_and_result_are_described(function, module):
    text = inspect.getdoc(function)
    described = re.findall(
        r"^    \*?(\w+):", text.partition("\nArgs:\n")[2].partition("\n\n")[0], re.MULTILINE
    )
    assert described == list(inspect.signature(function).parameters)
    assert re.search(r"^(Returns|Yields):$", text, re.MULTILINE)


@pytest.mark.parametrize(("function", "module"), list(public_functions()))
def test_the_example_works(function, module, demo, monkeypatch, request):
    if module in ("flows", "tasks"):
        request.getfixturevalue("prefect_server")
    monkeypatch.chdir(demo)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), {}, function.__name__, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed
