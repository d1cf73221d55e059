"""A mistake in an own model gets an error, and never a number."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import maintgym
from maintgym import InputError, UncheckedWarning, agents, envs, exact
from maintgym.envs import LotSizing
from support import ROOT, assert_simulation_agrees, command, vector_of
from support.valves import SolvedValves, Valves, ValveSolver, when_failed


def with_step(function):
    class Faulty(Valves):
        step = staticmethod(envs.compiled(function))

    return Faulty()


def writes_past_the_costs(p, state, action, stream, costs):
    costs[2] = 1
    return 1.0, True


def reads_past_the_state(p, state, action, stream, costs):
    costs[0] = state[3]
    return 1.0, True


def costs_nan(p, state, action, stream, costs):
    costs[1] = state[0] / state[0]
    return 1.0, True


def never_ends(p, state, action, stream, costs):
    state[0] += 1
    return 1.0, state[0] == 2.5


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (writes_past_the_costs, "index out of range"),
        (reads_past_the_state, "index out of range"),
        (costs_nan, "made the cost 'leaks' NaN"),
        (never_ends, "never ends"),
    ],
)
def test_a_faulty_step_is_refused(step, message):
    with pytest.raises(InputError, match=message):
        maintgym.simulate(with_step(step), when_failed, episodes=2)


def test_a_start_that_is_too_narrow_is_refused():
    class Narrow(Valves):
        def start(self, rng, count):
            return np.zeros((count, 2))

    with pytest.raises(InputError, match="at least the 3 columns"):
        maintgym.simulate(Narrow(), when_failed)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(0.5, 1), (0.4, 1)], r"probabilities that sum to 0\.9, not 1, in period 4 for the state"),
        ([(1.5, 1), (-0.5, 1)], "a probability below 0"),
        ([(1, np.nan)], "NaN"),
    ],
)
def test_faulty_outcomes_are_refused(outcomes, message):
    class Faulty(Valves):
        pass

    class FaultySolver(exact.PeriodSolver, model=Faulty):
        def outcomes(self, period, state, action):
            return [(probability, cost, vars(state)) for probability, cost in outcomes]

    with pytest.raises(InputError, match=message):
        exact.solve(Faulty())


def test_a_subclass_with_other_dynamics_does_not_inherit_the_optimum():
    class OtherStep(LotSizing):
        step = staticmethod(envs.compiled(never_ends))

    class OtherCosts(LotSizing):
        @functools.cached_property
        def parameters(self):
            return LotSizing.parameters.func(self)._replace(cm_cost=0.0)

    class OtherPreset(LotSizing):
        presets = {"ours": LotSizing.presets["hard"]}

    for model, member in (OtherStep, "step"), (OtherCosts, "parameters"):
        with pytest.raises(InputError, match=f"overrides {member}, so the solver of LotSizing"):
            exact.solve(model.preset())
    assert exact.solve(OtherPreset.preset()).cost == exact.solve(LotSizing.preset("hard")).cost


class UsedValves(SolvedValves):
    def start(self, rng, count):
        return np.column_stack([np.zeros(count), 2 * (rng.random(count) < 0.3), np.zeros(count)])


class ListedValves(UsedValves):
    pass


class ListingSolver(ValveSolver, model=ListedValves):
    def openings(self):
        yield 0.7, {"first": 0}
        yield 0.3, {"first": 2}


def test_a_random_initial_state_is_solved_and_learnt():
    values = exact.solve(SolvedValves()).value(Valves().observe(first=[0, 2]))
    listed, sampled = exact.solve(ListedValves()), exact.solve(UsedValves())
    assert listed.cost == pytest.approx(values @ [0.7, 0.3], 1e-12)
    assert not listed.notes
    assert abs(sampled.cost - listed.cost) < sampled.error < 1e-3 * listed.cost
    assert "estimated from draws" in sampled.notes[0]
    assert "estimated from draws" in exact.mdp(UsedValves()).notes[0]
    assert exact.mdp(ListedValves()).initial[[0, 6]] == pytest.approx([0.7, 0.3])
    assert_simulation_agrees(UsedValves(), sampled, listed.cost, 50_000)

    rule, rough = (exact.evaluate(m(), when_failed) for m in (ListedValves, UsedValves))
    assert abs(rough.cost - rule.cost) < rough.error < 1e-3 * rule.cost
    agent = agents.train(UsedValves(), "q-learning", 1_000_000, progress=False)
    assert exact.evaluate(ListedValves(), lambda seen: agent(seen)).gap < 0.005


def test_a_built_in_model_may_be_given_a_random_initial_state():
    class Used(LotSizing):
        def start(self, rng, count):
            return np.column_stack([np.zeros(count), np.arange(count) % 2 * 5, np.zeros(count)])

    for find in exact.solve, lambda model: exact.tune(model, "separate"):
        each = [find(LotSizing.preset(initial_state=wear)).cost for wear in (0, 5)]
        assert find(Used.preset()).cost == pytest.approx(np.mean(each))


class Prices(NamedTuple):
    prices: list


@envs.compiled
def pay(p, state, action, stream, costs):
    costs[0] = p.prices[int(state[0])] * (1 + state[3])
    state[0] += 1
    return 1.0, state[0] == len(p.prices)


class Priced(Valves):
    """It has a list for a field, and a hidden column."""

    prices: list[float] = [1, 2, 4]
    step = staticmethod(pay)
    parameters = property(lambda self: Prices(self.prices))

    def start(self, rng, count):
        return np.zeros((count, 4))


def test_a_field_may_be_a_list():
    result = maintgym.compare(Priced(prices=[3, 5]), {"any": when_failed}, episodes=2)
    assert result["any"].cost == 8


def test_hidden_columns_need_draw_hidden():
    class Drawn(Priced):
        def draw_hidden(self, rng, state):
            return state.first[:, None]

    vec, options = vector_of(Drawn(), 1), {"state": {"period": 1, "first": 2}}
    vec.reset(seed=0, options=options)
    assert vec.step([[0, 0]])[4]["cost"] == 2 * 3
    vec = vector_of(Priced(), 1)
    with pytest.raises(InputError, match="Give it draw_hidden"):
        vec.reset(seed=0, options=options)
    vec.reset(seed=0)
    vec.np_random = np.random.default_rng(1)
    with pytest.warns(UncheckedWarning, match="not redrawn"):
        vec.step([[0, 0]])


@pytest.fixture
def pumps(monkeypatch):
    """An own model's module in the working folder, not yet imported."""
    shutil.copy(ROOT / "examples" / "own_model.py", "pumps.py")
    monkeypatch.setattr(sys, "path", [p for p in sys.path if p])
    yield "pumps:SparePump"
    sys.modules.pop("pumps", None)
    sys.path_importer_cache.clear()


def test_the_command_reaches_an_own_model_only_when_asked(pumps, monkeypatch):
    quick = "--algorithm", "q-learning", "--steps", 1000
    assert command("train", pumps, *quick, "--out", "p.agent").code == 0
    assert command("init", pumps, "p.toml").code == 0
    cost = command("solve", pumps, "--json").json["cost"]

    Path("named.toml").write_text(f'version = 1\nmodel = "{pumps}"\npreset = "usual"')
    monkeypatch.setattr(envs.catalog, "_added", {})
    del sys.modules["pumps"]
    for file in "p.toml", "named.toml":
        assert "--import module:Class" in command("solve", file).err
    with pytest.raises(InputError, match="must be imported first"):
        agents.load("p.agent")
    assert "pumps" not in sys.modules

    assert agents.load("p.agent", pumps).steps == 1000
    assert command("--import", pumps, "solve", "p.toml", "--json").json["cost"] == cost
    assert "No module named 'nowhere'" in command("solve", "nowhere:Pump").err
    assert "no model called step" in command("solve", "pumps:step").err


def test_an_installed_entry_point_names_an_own_model(pumps, monkeypatch):
    Path("pumps-1.dist-info").mkdir()
    Path("pumps-1.dist-info/METADATA").write_text("Name: pumps\nVersion: 1")
    Path("pumps-1.dist-info/entry_points.txt").write_text(
        f"[maintgym.models]\nspare-pump = {pumps}"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    assert command("solve", "spare-pump", "--json").json["model"] == "spare-pump"
    assert "order-on-failure" in command("list").out


@pytest.mark.long
def test_a_benchmarks_workers_reach_an_own_model(pumps):
    script = Path(sys.executable).with_name("maintgym")
    options = "--algorithm q-learning --steps 20000 --seeds 0-1 --workers 2"
    printed = subprocess.check_output(
        [script, "benchmark", f"{pumps}:usual", *options.split()], text=True
    )
    assert f"{pumps}:usual  q-learning" in printed
    assert len(list(Path("runs").glob("spare-pump-*.agent"))) == 2
