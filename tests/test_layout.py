import ast

import pytest

import maintgym
from maintgym.envs import catalog
from support import ROOT, python

MAY_IMPORT = {"envs": {"envs"}, "exact": {"envs", "exact"}, "agents": {"envs", "agents"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_layers_import_only_downwards(folder):
    for path in (ROOT / folder).rglob("*.py"):
        ours = {name.split(".")[1] for name in imports(path) if name.startswith("maintgym.")}
        scores = {"exact"} if path == ROOT / "agents" / "scoring.py" else set()
        assert ours <= MAY_IMPORT[folder] | scores, path


def test_solvers_do_not_read_the_simulators_tables():
    for path in (ROOT / "exact").rglob("*.py"):
        used = {
            n.attr for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Attribute)
        }
        assert not {
            name for name in used if name.endswith("_odds") or name in ("beliefs", "step")
        }, path


@pytest.mark.parametrize("name", [catalog.module_name(name) for name in catalog.BUILT_IN])
def test_a_model_has_one_name_everywhere(name):
    for path in (
        f"envs/models/{name}",
        f"exact/models/{name}",
        f"tests/exact/models/test_{name}.py",
        f"docs/{name}.md",
    ):
        assert (ROOT / path).exists()


def test_importing_is_light():
    loaded = python("import sys, maintgym, maintgym.cli; print(*sys.modules)").split()
    assert not {"torch", "stable_baselines3", "numba", "scipy", "matplotlib", "pydantic"} & set(
        loaded
    )


def test_the_public_names_exist_and_are_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for package in (maintgym, maintgym.envs, maintgym.exact, maintgym.agents, maintgym.fit):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert name in page, name


def test_all_but_deep_learning_works_without_the_extra():
    printed = python(
        """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "sb3_contrib"]))
from maintgym import agents, compare
agents.train("lot-sizing", "q-learning", 10_000, progress=False).save("q.agent")
print(compare("lot-sizing", {"q": agents.load("q.agent")}, episodes=100))
try:
    agents.train("lot-sizing", "ppo")
except ImportError as error:
    print(error)
"""
    )
    assert "3422.879" in printed
    assert "maintgym[agents]" in printed
