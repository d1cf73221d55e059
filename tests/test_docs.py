"""Runs the examples, and the code in the README and the docs."""

import re
import runpy
import shlex
import shutil
import sys
from unittest import mock

import pytest

from maintgym import __version__, agents, compare, exact
from maintgym.agents import train
from maintgym.envs import catalog
from support import (
    BRACKETED,
    ROOT,
    UNBOUNDED,
    assert_simulation_agrees,
    command,
    every_model,
    python,
    random_policy,
)

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
HEADINGS = (
    "The problem, Equations, Fields, Observations, Actions, Costs, Initial state, Presets, Rules, "
    "Method, Limits"
)


MOST_STEPS = 2_000
"""No output of a `python` block is checked, so how well its agent learns does not matter."""


def train_briefly(env, algorithm, steps, **options):
    return train(env, algorithm, min(steps, MOST_STEPS), **options)


def check_session(block):
    """Run a `console` block's commands, and check each line of output that it shows."""
    block = block.replace("\\\n", "")
    commands = re.findall(r"^\$ maintgym (.*)\n((?:[^$\n].*\n|\n)*)", block, re.M)
    assert len(commands) == len(re.findall(r"^\$ ", block, re.M)) > 0, "A command was not run."
    for line, shown in commands:
        outcome = command(*shlex.split(line))
        assert outcome.code == 0, outcome.err
        printed = (outcome.out + outcome.err).splitlines()
        assert [x for x in shown.splitlines() if x not in (*printed, "...", "")] == []


def run_page(page, folder, trainer):
    """`python` and `console` blocks are run. `sh` blocks, for installs and long runs, are not."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    names = {}
    for language, block in re.findall(r"^```(\w+)[^\n]*\n(.*?)^```", page.read_text(), re.S | re.M):
        if language == "python":
            with (
                mock.patch.object(agents, "train", trainer),
                mock.patch.object(sys, "path", [str(folder), *sys.path]),  # as in `python`
            ):
                exec(block, names)
        elif language == "toml":
            (folder / re.match(r"# (\S+\.toml)", block)[1]).write_text(block)
        elif language == "console":
            check_session(block)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path):
    run_page(page, tmp_path, train_briefly)


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "= agents.train(" in page.read_text()],
    ids=lambda page: page.name,
)
def test_a_pages_training_runs_at_its_full_length(page, tmp_path):
    run_page(page, tmp_path, train)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target


@every_model
def test_a_models_page_lists_its_fields_rules_and_optima(name):
    model_class = catalog.find(name)
    page = (ROOT / "docs" / f"{name.replace('-', '_')}.md").read_text()
    model = model_class.preset()
    for word in (*model_class.model_fields, *exact.rules(model), *(f.name for f in model.features)):
        assert f"`{word}`" in page
    for preset in list(model_class.presets)[:2]:
        if name in UNBOUNDED:
            assert f"| {exact.tune(model_class.preset(preset), 'do-nothing').cost:.2f} |" in page
            continue
        best = exact.solve(model_class.preset(preset))
        if name in BRACKETED:  # another processor may end at another bracket, which must overlap
            lower, upper = map(float, re.search(rf"`{preset}` \| (\S+) to (\S+) ", page).groups())
            assert max(lower, best.cost - best.error) <= min(upper, best.cost)
        else:
            assert f"{best.cost:,.4f}" in page


@every_model
def test_a_models_page_has_the_common_headings_and_its_pictures(name):
    page, model = (ROOT / "docs" / f"{name.replace('-', '_')}.md").read_text(), catalog.find(name)
    assert ", ".join(re.findall(r"^## (.*)", page, re.M)) == HEADINGS
    assert re.findall(r"\(pictures/(.*)\)", page) == [f"{name}.gif", f"{name}.svg"]
    costs = page.split("## Costs")[1].split("## ")[0]
    assert [kind for kind in model.cost_kinds if f"`{kind}`" not in costs] == []
    assert "A [failure](failures.md) is" in costs


def test_the_tables_of_fields_and_results_are_current():
    for path, text in runpy.run_path(ROOT / "docs" / "tools" / "tables.py")["pages"]().items():
        assert path.read_text() == text, "Run `make docs`."


def test_the_readmes_figures_are_those_of_the_manual():
    manual = " ".join(page.read_text() for page in PAGES if page.parent.name == "docs")
    results = (ROOT / "README.md").read_text().split("## Results")[1].split("\n## ")[0]
    figures = re.findall(r"\d+\.\d+%?", results)
    assert len(figures) > 5
    # A figure must stand whole, so that 1.2 is not found in 11.25.
    assert [f for f in figures if not re.search(rf"(?<!\d){re.escape(f)}(?!\d)", manual)] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "arguments", "printed"),
    [
        ("hand_written_rule.py", [], "of the gap"),
        ("own_env.py", [], r"The least cost is \d+\.\d\d"),
        ("own_wear.py", [], r"with an error of 0\.\d\d"),
        ("lagrangian.py", ["0", "3"], r"feasible False, gap inf"),
        ("vector_loop.py", [], r"gap \d\.\d\d%"),
        ("torch_loop.py", ["5"], r"update    5: gap while exploring \d+\.\d%"),
        (
            "stock_sb3.py",
            ["maintgym/AgeRescheduling-v0", "2000"],
            r"above the optimum\nEvaluation\(cost=",
        ),
    ],
)
def test_an_example_runs(script, arguments, printed, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(ROOT / "examples" / script, run_name="__main__")
    assert re.search(printed, capsys.readouterr().out)


@pytest.mark.slow
def test_the_example_trainer_joins_a_benchmark(tmp_path):
    shutil.copy(ROOT / "examples" / "my_trainer.py", tmp_path)
    options = "--algorithm my_trainer:train --seeds 0 --steps 500 --workers 1"
    outcome = command("benchmark", "inspection-planning", *options.split())
    assert outcome.code == 0, outcome.err
    assert re.search(r"my_trainer:train .* \d+\.\d\d%", outcome.out)


@pytest.mark.long
def test_minari_records_the_optimal_policy_with_its_infos(tmp_path, monkeypatch):
    """In a process of its own, since Minari loads JAX, which does not survive a fork."""
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    script = str(ROOT / "examples" / "minari_dataset.py")
    printed = python(f"import runpy, sys; sys.argv[1:] = [20]; runpy.run_path({script!r})")
    assert re.match(r"20 episodes, mean cost 3\d{3}, regret 0\n", printed)


@pytest.mark.slow
def test_a_model_from_outside_gets_everything(capsys):
    example = runpy.run_path(ROOT / "examples" / "own_model.py", run_name="__main__")
    assert "order-on-failure" in capsys.readouterr().out
    model = example["SparePump"].preset()
    best = exact.solve(model)
    assert_simulation_agrees(model, best, best.cost)
    assert_simulation_agrees(model, random_policy(model))
    assert compare(model, {"dice": random_policy(model)}, episodes=100).report("pump.html").exists()
