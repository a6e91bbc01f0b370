"""Every public function has an example in its docstring, and it gives the output shown there."""

import doctest
import inspect

import pytest

import sdpd_dask as sdpd

FUNCTIONS = [name for name in sdpd.__all__ if inspect.isfunction(getattr(sdpd, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(sdpd, name)).partition("\nExamples\n--------\n")[2]
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(f"sdpd.{name}(" in example.source for example in test.examples)
    assert any(example.want for example in test.examples)
    failures = []
    doctest.DocTestRunner(verbose=False).run(test, out=failures.append)
    assert not failures, "".join(failures)
