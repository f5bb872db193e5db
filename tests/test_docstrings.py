"""Every exported function and class explains each of its arguments, and shows an example."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
API = (DOCS / "api.md").read_text()
MODULES = [importlib.import_module(name) for name in re.findall(r"^## `([\w.]+)`", API, re.M)]
EXPORTS = {name: getattr(module, name) for module in MODULES for name in module.__all__}
METHODS = {
    "Emulator": ["fit", "predict", "cross_validate", "sobol", "encode", "save", "load"],
    "LatentVariableGP": ["observation_variance", "source_correlations"],
    "MultiSourceGP": ["at_source", "source_bias"],
    "CalibrationGP": ["calibration_samples"],
    "JointCalibrationGP": ["calibration_samples"],
    "LearningAcquisition": ["expected_error"],
}
CALLABLES = EXPORTS | {
    f"{owner}.{name}": getattr(EXPORTS[owner], name) for owner in METHODS for name in METHODS[owner]
}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(("botorch_gpplus", "ax_integration"))


def arguments_and_text(thing):
    if not inspect.isclass(thing):
        return inspect.signature(thing).parameters, thing.__doc__ or ""
    maker = next(kind for kind in thing.__mro__ if "__init__" in vars(kind))
    arguments = inspect.signature(maker.__init__).parameters if is_ours(maker.__init__) else {}
    family = filter(is_ours, thing.__mro__)
    texts = [part.__doc__ or "" for kind in family for part in (kind, kind.__init__)]
    return arguments, "\n".join(texts)


@pytest.mark.parametrize("name", CALLABLES)
def test_it_is_documented(name):
    arguments, text = arguments_and_text(CALLABLES[name])
    assert [a for a in arguments if a != "self" and not re.search(rf"\n\s+{a}: ", text)] == []
    examples = doctest.DocTestParser().get_examples(CALLABLES[name].__doc__ or "")
    assert examples
    compile("".join(example.source for example in examples), name, "exec")


def test_the_site_shows_every_export():
    shown = "".join(page.read_text() for page in (DOCS / "reference").glob("*.md"))
    wanted = [f"{module.__name__}.{name}" for module in MODULES for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)", shown, re.M)) == sorted(wanted)
