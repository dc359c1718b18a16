"""Every public function, class and method says what it takes and gives, in NumPy's style, and its examples run."""

import doctest
import inspect
import re
from functools import cached_property

import jax
import pytest
from released.interface import BUILT_BY_USERS, MODULES

import msmcanprog as mcp

MAIN = {
    *("Model", "preset", "check", "to_visits", "fit", "predict", "hidden_states", "profile", "log_likelihood"),
    *("simulate", "trial", "life_histories", "target_outcomes", "calibrate", "register_hazard"),
    *("outcomes.survival", "ttepe.fit", "uncertainty.propagate"),
}


def public_things():
    things = {name: getattr(mcp, name) for name in mcp.__all__ if name not in MODULES}
    for module in MODULES:
        things |= {f"{module}.{name}": getattr(getattr(mcp, module), name) for name in getattr(mcp, module).__all__}
    for name, thing in list(things.items()):
        for member in dir(thing) if inspect.isclass(thing) and not issubclass(thing, Exception) else ():
            found = getattr(thing, member)
            is_public = not member.startswith("_") or (member == "__call__" and inspect.isfunction(found))
            if is_public and (inspect.isroutine(found) or isinstance(found, property)):
                things[f"{name}.{member}"] = found
    return things


THINGS = public_things()


def sections(thing):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return {"Summary": parts[0].strip(), **dict(zip(parts[1::2], parts[2::2], strict=True))}


def listed(section):
    heads = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", section, flags=re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", THINGS)
def test_arguments_and_results_are_described(name):
    thing, found = THINGS[name], sections(THINGS[name])
    assert found["Summary"]
    assert name not in MAIN or ">>>" in found.get("Examples", "")
    is_function = inspect.isroutine(thing) and not isinstance(thing, cached_property)
    if is_function or name in BUILT_BY_USERS:
        assert listed(found.get("Parameters", "")) == set(inspect.signature(thing).parameters) - {"self"}
    if is_function and inspect.signature(thing).return_annotation is not None:
        assert found.get("Returns", "").strip()
    if inspect.isclass(thing):
        fields = {field for field in inspect.get_annotations(thing) if not field.startswith("_")}
        assert fields <= listed(found.get("Attributes", ""))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, thing in THINGS.items() if "Examples" in sections(thing)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(THINGS[name]), {}, name, None, 0)
    with jax.enable_x64(False):
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed
