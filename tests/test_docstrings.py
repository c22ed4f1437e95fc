"""`help()` tells a user all that they need of each public name, and its examples run."""

import doctest
import inspect
import re

import pytest

import beam_partition as bp

DOCUMENTED = [name for name in bp.__all__ if callable(getattr(bp, name))]


def own_members(subject):
    """The public methods and properties that this package wrote for a class."""
    bases = [base for base in getattr(subject, "__mro__", ()) if base.__module__.startswith("beam_partition")]
    names = {name for base in bases for name in vars(base) if not name.startswith("_")}
    members = {name: getattr(subject, name, None) for name in names}
    return {name: each for name, each in members.items() if callable(each) or isinstance(each, property)}


def unexplained_arguments(subject):
    arguments = set(inspect.signature(subject).parameters) - {"self"}
    return arguments - set(re.findall(r"\w+", subject.__doc__))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_names_every_argument(name):
    subject = getattr(bp, name)
    assert subject.__doc__
    if not (inspect.isclass(subject) and issubclass(subject, Exception)):
        assert not unexplained_arguments(subject)
    assert [name for name, member in own_members(subject).items() if not inspect.getdoc(member)] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_has_an_example_that_runs(name):
    subject = getattr(bp, name)
    assert ">>>" in subject.__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(subject, name, globs={}):
        assert runner.run(example).failed == 0
