"""Every public name explains itself in `help`, with an example that runs."""

import dataclasses
import doctest
import inspect
import pkgutil
import pydoc
import re
import shutil

import pytest

from maintgym import agents, envs
from maintgym.envs import catalog
from maintgym.exact import cache
from support import ROOT, every_model, python, snapshots

PUBLIC = [n for n in snapshots.public_names() if not inspect.ismodule(pkgutil.resolve_name(n))]
METHODS = [name for name in snapshots.signatures() if "." in name.partition(":")[2]]


def shown(thing):
    return pydoc.render_doc(thing, renderer=pydoc.plaintext)


def parameters(thing):
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_each_parameter(name):
    thing = pkgutil.resolve_name(name)
    for parameter in parameters(thing):
        assert re.search(rf"^ +\*{{0,2}}{parameter}: \S", inspect.getdoc(thing), re.M), parameter
    if inspect.isfunction(thing):
        assert "Returns:" in thing.__doc__
        assert "Any" not in str(inspect.signature(thing))


@pytest.mark.parametrize("name", METHODS)
def test_a_public_method_names_each_parameter(name):
    method = pkgutil.resolve_name(name)
    for parameter in parameters(method):
        assert re.search(rf"\b{parameter}[:`]", inspect.getdoc(method)), parameter
    assert inspect.getdoc(method)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_names_example_runs(name, monkeypatch):
    if name.endswith("clear_cache"):  # it gets a folder of its own, which keeps even a quick solve
        monkeypatch.setenv("MAINTGYM_CACHE", "cache")
        monkeypatch.setattr(cache, "COSTLY_SECONDS", 0)
    text = inspect.getdoc(pkgutil.resolve_name(name))
    if "examples" in text:
        shutil.copytree(ROOT / "examples", "examples")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, name, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@every_model
def test_help_on_a_model_shows_its_fields_and_not_pydantic(name):
    model_class = catalog.find(name)
    page = " ".join(shown(model_class).replace("|", "").split())
    for field, info in model_class.model_fields.items():
        assert f"{field}: {info.description}." in page
    assert not re.search("model_dump|model_validate|__pydantic|Annotated|_typing", page)
    assert shown(model_class).count("\n") < 300


def test_help_on_a_package_lists_what_loads_lazily():
    assert re.search(r"train\(\s*env: '?EnvLike", shown(agents))
    assert "class LotSizing" in shown(envs)


def test_help_on_agents_works_without_the_extra():
    printed = python(
        "import sys; sys.modules['torch'] = None; import maintgym; help(maintgym.agents)"
    )
    assert re.search(r"train\(\s*env", printed)
    assert "class SB3VecEnv" not in printed
