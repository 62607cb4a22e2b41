"""Every public function, class, method and attribute is described, and the examples in docstrings run."""

import dataclasses
import doctest
import inspect

import pytest

import bayes2sre as b2
from bayes2sre.text.docstrings import documented, parameter_entries

NAMES = {name: getattr(b2, name) for name in b2.__all__}
NAMES |= {f"plots.{name}": getattr(b2.plots, name) for name in b2.plots.__all__}
NAMES |= {f"datasets.{name}": getattr(b2.datasets, name) for name in ("names", "load", "credit")}
CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)}


def members(cls):
    """The public methods and properties that this package gives to a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bayes2sre")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return {name: getattr(cls, name) for name in names - {"rv_op", "rv_type"}}  # Those two are for PyMC.


FUNCTIONS = {name: value for name, value in NAMES.items() if inspect.isfunction(value)}
FUNCTIONS |= {f"{name}.{key}": f for name, cls in CLASSES.items() for key, f in members(cls).items() if callable(f)}


def section(target, heading):
    text = (inspect.getdoc(target) or "").partition(f"{heading}\n{'-' * len(heading)}\n")[2]
    return text.partition("\n\n")[0]


def undescribed(target):
    described = {name for name, (_, words) in parameter_entries(section(target, "Parameters")).items() if words}
    return set(inspect.signature(target).parameters) - described - {"self"}


def test_every_parameter_and_result_is_described():
    assert {name: missing for name, function in FUNCTIONS.items() if (missing := undescribed(function))} == {}
    assert undescribed(b2.StepSelection) == set()
    returning = [name for name, f in FUNCTIONS.items() if inspect.signature(f).return_annotation not in ("None", None)]
    assert [name for name in returning if not section(FUNCTIONS[name], "Returns")] == []


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_and_attribute_is_described(name):
    cls = CLASSES[name]
    assert not cls.__doc__.startswith(f"{name}(")  # That is what a dataclass without a docstring gets.
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    listed = parameter_entries(section(cls, "Attributes")) | parameter_entries(section(cls, "Parameters"))
    assert {field for field in fields if not field.startswith("_")} <= set(listed)
    assert [key for key, member in members(cls).items() if key not in fields and not inspect.getdoc(member)] == []


def test_shared_options_are_filled_in_and_others_are_not_invented():
    @documented
    def function(data, own="a", level=0.9, unknown=None):
        """Do something.

        Parameters
        ----------
        own : str
            Its own option.

        Returns
        -------
        int
        """

    entries = parameter_entries(section(function, "Parameters"))
    kinds = [("data", "MetaData"), ("own", 'str, default "a"'), ("level", "float, default 0.9")]
    assert [(name, kind) for name, (kind, _) in entries.items()] == kinds
    assert undescribed(function) == {"unknown"}
    assert section(function, "Returns") == "int"


@pytest.mark.parametrize("name", [name for name, value in NAMES.items() if ">>>" in (value.__doc__ or "")])
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(NAMES[name]), {}, name, None, None)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
