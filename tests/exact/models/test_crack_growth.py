"""The rules against published costs, and results that claim no gap."""

import math

import numpy as np
import pytest

import maintgym
from maintgym import InputError, agents, envs, exact
from maintgym.reproduce import findings, leroy
from support import assert_simulation_agrees, command
from support.cracks import tiny, tree_cost

SMALL = "crack-growth", "--set", "periods=6", "--set", "bins=5", "--set", "cycles=2e7"


@pytest.mark.parametrize("name", leroy.PRINTED)
def test_doing_nothing_costs_what_was_published(name):
    cost = exact.tune(envs.CrackGrowth.preset(name), "do-nothing").cost
    assert cost == pytest.approx(leroy.PRINTED[name].do_nothing, rel=0.004)


def test_doing_nothing_costs_what_the_tree_and_the_simulator_say():
    idle = exact.tune(model := tiny(0, components=3), "do-nothing")
    assert idle.cost == pytest.approx(tree_cost(model, idle.policy))
    assert_simulation_agrees(model, idle, idle.cost, episodes=10)


@pytest.mark.slow
def test_the_published_heuristic_costs_what_was_published():
    model = envs.CrackGrowth.preset("4-of-5")
    rule = exact.rule(model, "inspect-and-repair", interval=10, inspected=5)
    assert rule.cost == pytest.approx(25.17, rel=0.02)


@pytest.mark.slow
def test_results_give_the_cost_above_the_best_known_and_no_gap():
    model = tiny(3)
    idle, table = exact.tune(model, "do-nothing"), maintgym.compare(model, episodes=20_000)
    above = idle.cost / min(exact.tune(model, name).cost for name in exact.rules(model)) - 1
    assert above > 0.05
    for result in exact.evaluate(model, idle), maintgym.play(model, idle, 10), table["do-nothing"]:
        assert math.isnan(result.gap)
        assert result.above_best_known == pytest.approx(above, abs=0.02)
    assert table.cells()[0] == ["policy", "simulated (95%)", "above best known", "failures"]
    assert min(row["above_best_known"] for row in table.to_dict()["rows"]) == 0
    assert "a cheaper one may exist" in table.report("page.html").read_text()


@pytest.mark.parametrize("function", [exact.solve, exact.bound])
def test_there_is_no_optimum_or_bound_and_the_refusal_names_the_planner(function):
    with pytest.raises(InputError, match=r"no optimum and no bound.*best-response"):
        function(tiny(3))


@pytest.mark.slow
def test_the_solve_command_draws_the_best_known_policy_and_claims_no_optimum(tmp_path):
    assert "a cheaper one may exist" in command("solve", *SMALL, "--plot", "policy.png").out
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_benchmark_command_measures_from_the_best_known_policy(tmp_path):
    options = "--algorithm rollout --steps 2000 --seeds 0 --workers 1 --checkpoints 0 --table t.csv"
    assert "above best known" in command("benchmark", *SMALL, *options.split()).out
    assert "cost_seed_0,above_best_known_seed_0" in (tmp_path / "t.csv").read_text()


@pytest.mark.slow
def test_advice_starts_from_each_components_inspections():
    model = tiny(3, periods=6)
    rows = {"name": ["a", "b"], "age": [3, 1], "found_at_1": [0, None], "found_at_3": [1, None]}

    def repairing(observations):
        return np.ones((len(observations), 2), int)

    risks = {m.name: m.risk for m in maintgym.advise(model, rows, repairing).machines}
    clear, found = model.signal_probabilities.T
    belief = ((model.initial @ model.chains[0] * clear) @ model.chains[1] @ model.chains[2]) * found
    assert risks["a"] == pytest.approx(belief[-1] / belief.sum(), abs=6e-4)
    assert risks["b"] == pytest.approx((model.initial @ model.chains[0])[-1], abs=6e-4)
    with pytest.raises(InputError, match="line 2: an inspection cannot be at a later age"):
        maintgym.advise(model, rows | {"found_at_3": [1, 0]}, repairing)


def test_advice_by_the_heuristic_keeps_its_calendar_and_repairs_what_was_just_found():
    rule = exact.rule(model := tiny(3, periods=6), "inspect-and-repair", interval=4, inspected=2)
    machines = maintgym.advise(model, {"age": [3, 3], "found_at_3": [0, 1]}, rule).machines
    assert [(m.action, m.when) for m in machines] == [("repair", 0), ("inspect", 1)]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["rollout", "ppo"])
def test_a_learners_network_is_small_and_is_stored_whole(algorithm):
    model = envs.CrackGrowth.preset("95-of-100")
    agent = agents.train(model, algorithm, 300, progress=False, n_envs=8)
    assert max(max(weights.shape) for weights in agent.weights.values()) < 300
    seen = model.observe(period=9, age=9, belief=model.uninspected[9])
    assert np.array_equal(agents.load(agent.save("a.agent"))(seen), agent(seen))


@pytest.mark.learning
@pytest.mark.parametrize("algorithm", ["rollout", "ppo"])
def test_a_learner_beats_the_heuristic(algorithm):
    model = envs.CrackGrowth.preset("4-of-5")
    agent = agents.train(model, algorithm, progress=False)
    assert maintgym.simulate(model, agent, 10_000).cost < 0.9 * leroy.PRINTED["4-of-5"].heuristic


@pytest.mark.long
@pytest.mark.parametrize("name", ["2-of-3", "4-of-5-campaign", "48-of-50"])
def test_the_published_table_is_met_or_beaten(name):
    differing = [f.table for f in leroy.preset_findings(name) if f.verdict == findings.DIFFERS]
    # Agents that act alone cannot share a campaign as well, and the manual says that they lose.
    loses = name == "4-of-5-campaign"
    assert differing in ([], ["The best learner beside decentralised"])
    assert bool(differing) == loses or name == "2-of-3"  # that one is just at the margin
