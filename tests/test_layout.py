"""The structure: which way imports run, and where a model's parts are."""

import ast
import collections
import graphlib
import inspect
import re

import pytest

import maintgym
from maintgym.envs import catalog
from maintgym.envs.core.names import module_name
from support import ROOT, python

LAYERS = ("envs", "exact", "agents", "app")
"""From the bottom up."""


def module_of(path):
    parts = [
        p for p in path.relative_to(ROOT).with_suffix("").parts if p not in ("app", "__init__")
    ]
    return ".".join(["maintgym", *parts])


FILES = {module_of(path): path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}


def imports(source):
    """Our modules that the source imports anywhere: in functions and for type checkers too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                found = [
                    name for name in (f"{node.module}.{alias.name}", node.module) if name in FILES
                ]
                yield from found[:1]


def modules_in_text(source):
    """Our modules that the source names in a string, as it must to load one by name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            name = node.value.partition(":")[0]
            if name in FILES and name != catalog.ENTRY_POINTS:
                yield name


GRAPH = {module: set(imports(path.read_text())) for module, path in FILES.items()}
for loader in "maintgym.envs.catalog", "maintgym.agents.algorithms":
    GRAPH[loader] |= set(modules_in_text(FILES[loader].read_text()))


def place(module):
    """A module's folders and file, from the repository's root."""
    return FILES[module].relative_to(ROOT).parts


def test_an_import_is_seen_wherever_it_stands():
    source = "def f():\n    from maintgym import exact\nif X:\n    from maintgym.cli import main"
    assert set(imports(source)) == {"maintgym.exact", "maintgym.cli"}


def test_a_module_that_is_loaded_by_name_counts_as_imported():
    assert "maintgym.agents.q_learning" in GRAPH["maintgym.agents.algorithms"]


def test_no_module_imports_itself():
    assert [module for module, imported in GRAPH.items() if module in imported] == []


def test_layers_import_only_downwards():
    for module, imported in GRAPH.items():
        level = LAYERS.index(place(module)[0])
        assert [m for m in imported if LAYERS.index(place(m)[0]) > level] == [], module


@pytest.mark.parametrize("depth", [2, 3, 9], ids=["folders", "subfolders", "files"])
def test_imports_make_no_circle(depth):
    graph = {}
    for module, imported in GRAPH.items():
        here = place(module)[:depth]
        graph.setdefault(here, set()).update({place(m)[:depth] for m in imported} - {here})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_modules_are_loaded_by_name_only_where_that_is_the_job():
    """Anywhere else, such an import would hide from the tests above."""
    loaders = {
        module
        for module, path in FILES.items()
        if any(
            call in path.read_text() for call in ("import_module(", "resolve_name(", "__import__")
        )
    }
    assert loaders == {
        "maintgym.envs.engine.compiling",  # Numba's private parts, which may be missing
        "maintgym.envs.lazy",
        "maintgym.envs.catalog",
        "maintgym.agents.algorithms",
        "maintgym.moved",
    }


def test_agents_use_exact_only_to_score():
    users = {}
    for module, imported in GRAPH.items():
        used = {".".join(place(m)[:2]) for m in imported if place(m)[0] == "exact"}
        if used and place(module)[0] == "agents":
            users[module] = used
    assert users == {
        "maintgym.agents.training": {"exact.scoring"},
        "maintgym.agents.sb3.callback": {"exact.scoring"},
    }


def test_shared_code_imports_no_model():
    for module, imported in GRAPH.items():
        if not (
            {"models", "reproduce", "tabulation"} & set(place(module))
            or module
            in ("maintgym.envs", "maintgym.offline.track")  # that fixes three models' rules
        ):
            assert [m for m in imported if "models" in place(m)] == [], module


@pytest.mark.parametrize("name", [module_name(name) for name in catalog.BUILT_IN])
def test_a_model_has_one_name_everywhere(name):
    for path in (
        f"envs/models/{name}",
        f"exact/models/{name}",
        f"tests/exact/models/test_{name}.py",
        f"app/models/{name}.py",
        f"docs/{name}.md",
    ):
        assert (ROOT / path).exists()


def test_a_class_has_a_name_of_its_own():
    """Only `Parameters` repeats, since it is the same thing in each model: what `step` reads."""
    names = collections.Counter(
        node.name
        for path in FILES.values()
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert {name for name, count in names.items() if count > 1} == {"Parameters"}


def test_importing_is_light():
    loaded = python("import sys, maintgym, maintgym.cli; print(*sys.modules)").split()
    assert not {"torch", "stable_baselines3", "numba", "scipy", "matplotlib", "pydantic"} & set(
        loaded
    )


def test_the_public_names_exist_and_are_documented():
    """Each stands as code of its own, under its package's heading."""
    page = (ROOT / "docs" / "api.md").read_text()
    for package in (maintgym, maintgym.envs, maintgym.exact, maintgym.agents, maintgym.fit):
        table = page.split(f"## `{package.__name__}`")[1].split("\n## ")[0]
        listed = set(re.findall(r"`(\w+)[`(]", table))
        names = [name for name in package.__all__ if not inspect.ismodule(getattr(package, name))]
        assert set(names) - listed == set(), package.__name__


@pytest.mark.slow
def test_all_but_deep_learning_works_without_the_extra():
    printed = python(
        """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "sb3_contrib"]))
from maintgym import agents, compare
agents.train("lot-sizing", "q-learning", 10_000, progress=False).save("q.agent")
agents.load(agents.train("lot-sizing", "rollout", 1000, progress=False).save("r.agent"))
print(compare("lot-sizing", {"q": agents.load("q.agent")}, episodes=100))
try:
    agents.train("lot-sizing", "ppo")
except ImportError as error:
    print(error)
"""
    )
    assert "3422.879" in printed
    assert "maintgym[agents]" in printed
