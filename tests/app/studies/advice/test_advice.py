import csv
import io
import math
import runpy
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import stats

import maintgym
from maintgym import InputError, TooLargeError, envs, exact
from support import ROOT, command, vector_of

AGES = "Asset;Site;Age (days)\n007;north;12,5\n=1+1;south;41\nPümpe 3;north;20\n"


def table(text, name="machines.csv", encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return name


def by_name(*arguments, **options):
    return {row.name: row for row in maintgym.advise(*arguments, **options).machines}


@pytest.mark.parametrize("actions", ["discrete", "continuous"])
@pytest.mark.parametrize("discount_rate", [0, 0.02])
def test_an_age_gets_the_time_to_pm_and_the_true_risk(actions, discount_rate):
    model = envs.AgeRescheduling.preset(
        availability=1, actions=actions, discount_rate=discount_rate
    )
    due, life = exact.tune(model, "retry").parameters["first_attempt"], stats.weibull_min(2, 0, 50)
    ages = [0, 12.34, 25.4, 60, 75.5]
    rows = maintgym.advise(model, {"name": list("abcde"), "age": ages}).machines
    assert [row.name for row in rows] == list("edcba")
    for row in rows:
        age = row.state["age"]
        assert row.action == "attempt PM"
        assert row.when == pytest.approx(max(due - age, 0), abs=model.tick / 2)
        assert row.risk == pytest.approx(1 - life.sf(age + row.when) / life.sf(age), abs=1e-9)


def test_refusals_put_the_next_attempt_off_and_a_rule_can_be_followed():
    rule = exact.rule("age-rescheduling", "retry", first_attempt=30, retry_interval=4)
    rows = [{"name": "a", "age": 31.5}, {"name": "b", "age": 31.5, "refusals": 1}]
    found = by_name("age-rescheduling", rows, rule)
    assert (found["a"].when, found["b"].when) == (0, 2.5)


def test_a_machine_that_is_best_left_to_fail_comes_last():
    model = envs.AgeRescheduling.preset("hard")
    rows = maintgym.advise(model, {"name": ["old", "young"], "age": [900, 3]}).machines
    assert (rows[1].name, rows[1].action) == ("old", "run to failure")
    assert (rows[1].when, rows[1].risk) == (math.inf, 1)


def test_an_impossible_age_is_still_urgent_and_is_queried():
    advice = maintgym.advise("age-rescheduling", {"name": ["a", "b"], "age": [30, 9000]})
    assert (advice.machines[0].name, advice.machines[0].when) == ("b", 0)
    assert "unit of time" in " ".join(advice.notes)


def first_failures(model, state, steps, kind):
    """The share of machines that fail within `steps` of the optimal policy, from a chosen state."""
    vec, policy = vector_of(model, 40_000), exact.solve(model).policy
    seen, failed = vec.reset(seed=0, options={"state": state})[0], np.zeros(40_000, bool)
    for _ in range(steps):
        seen, _, _, _, info = vec.step(policy(seen))
        failed |= kind(model.read(seen), info)
    return pytest.approx(failed.mean(), abs=4 * failed.std() / 200)


def test_wear_gets_its_next_inspection():
    model = envs.ConditionRescheduling.preset("hard")
    found = by_name(model, {"name": list("abcd"), "wear": [0, 100, 190, 230]})
    assert [(name, row.action) for name, row in found.items()] == [
        ("d", "repair"),
        ("c", "attempt PM"),
        ("b", "inspect"),
        ("a", "inspect"),
    ]
    assert found["b"].risk == first_failures(model, {"wear": 100}, 1, lambda _, i: i["cost_cm"] > 0)


def test_three_states_count_from_the_last_clean_inspection():
    model = envs.ThreeStateAge.preset("hard")
    found = by_name(model, {"name": ["seen", "unseen"], "age": [60, 60], "clean_age": [60, 5]})
    assert found["unseen"].when == 0 < found["seen"].when
    assert found["seen"].action == "inspect"
    vec = vector_of(model, 100_000)
    vec.reset(seed=0, options={"state": {"age": 60, "clean_age": 60}})
    lives = vec.unwrapped._batch._states[:, -1]
    assert found["seen"].risk == pytest.approx(np.mean(lives < 60 + found["seen"].when), abs=0.002)


def test_a_lot_has_the_risk_of_failing_while_it_is_made():
    model, state = envs.LotSizing.preset(), {"period": 2, "wear": 2, "stock": 1}
    found = by_name(model, [{"name": "a", **state}, {"name": "b", **state, "wear": model.failed}])
    assert list(found) == ["b", "a"]
    assert found["b"].action.startswith("repair and make ")
    assert found["a"].risk == first_failures(model, state, 1, lambda s, _: s.wear == model.failed)


def test_a_plan_of_inspections_is_followed_to_its_next_date():
    model = envs.InspectionPlanning.preset("hard", failures="sampled")
    found = by_name(model, {"name": ["new", "worn"], "known_wear": [0, model.states - 2]})
    assert (found["worn"].action, found["worn"].when) == ("do PM", 0)
    new = found["new"]
    assert new.when >= 1
    assert new.risk == first_failures(model, {}, int(new.when), lambda _, i: i["cost_repair"] > 0)


def test_a_fleet_is_advised_as_a_whole():
    model, wear = envs.Fleet.preset(), [0, 4, 1, 3]
    found = by_name(model, {"name": list("abcd"), "wear": wear})
    chosen = exact.solve(model).policy(model.observe(wear=wear))
    assert [found[name].when == 0 for name in "abcd"] == chosen.astype(bool).tolist()
    assert [(name, row.action) for name, row in found.items()][:2] == [
        ("b", "repair"),
        ("d", "do PM"),
    ]
    assert found["b"].risk == 1 > found["a"].risk > found["d"].risk == 0
    with pytest.raises(InputError, match="3 rows, and the scenario has 4 machines"):
        maintgym.advise(model, {"wear": [0, 1, 2]})


def test_components_take_a_known_state_or_a_belief():
    text = "name,wear,belief_0,belief_1,belief_2\nleft,0,,,\nright,,0,0.1,0.9\n"
    first, second = maintgym.advise(envs.KOutOfN.preset("2-of-2"), table(text)).machines
    assert (first.name, first.action, first.when, first.risk) == ("right", "repair", 0, 0.9)
    assert second.when > 0
    with pytest.raises(InputError, match="line 3: the probabilities must sum to 1"):
        maintgym.advise(envs.KOutOfN.preset("2-of-2"), table(text.replace("0.9", "0.5")))
    thirds = table(text.replace("0,0.1,0.9", "0.33,0.33,0.33"))
    first, _ = maintgym.advise(envs.KOutOfN.preset("2-of-2"), thirds).machines
    assert first.risk == pytest.approx(1 / 3, abs=5e-4)  # it has three figures


def test_a_model_of_ones_own_gets_its_present_action():
    example = runpy.run_path(ROOT / "examples" / "own_model.py")
    model = next(v for v in example.values() if getattr(v, "operations", None)).preset()
    (row,) = maintgym.advise(model, {"name": ["a"], "wear": [2], "spare": [0]}).machines
    assert row.action == model.operations[exact.solve(model).policy(model.observe(wear=2))]
    assert math.isnan(row.risk)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_the_command_prints_a_table_json_or_csv(encoding):
    arguments = "advise", "age-rescheduling", table(AGES, encoding=encoding)
    result = command(*arguments, "--json").json
    assert [row["name"] for row in result["machines"]] == ["=1+1", "Pümpe 3", "007"]
    assert "Columns not used: Site." in result["notes"]
    assert command(*arguments).out.splitlines()[2].split() == [
        "=1+1",
        "attempt",
        "PM",
        "now",
        "-",
    ]
    rows = list(csv.DictReader(io.StringIO(command(*arguments, "--csv").out)))
    assert [(row["name"], row["age"]) for row in rows][::2] == [("'=1+1", "41.0"), ("007", "12.5")]


def test_names_stay_text_in_a_workbook_which_reads_back():
    command("advise", "age-rescheduling", table(AGES), "--out", "today.xlsx")
    names = [row[0] for row in openpyxl.load_workbook("today.xlsx").active.iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in names][::2] == [("=1+1", "s"), ("007", "s")]
    assert by_name("age-rescheduling", "today.xlsx") == by_name("age-rescheduling", "machines.csv")


@pytest.mark.parametrize(
    ("model", "text", "more", "message"),
    [
        ("age-rescheduling", "name,hours\na,3\n", [], "no header row with 'age'"),
        ("age-rescheduling", "name,age\na,3\nb,-1\n", [], "line 3, column age: '-1' must be"),
        ("age-rescheduling", "name,age,refusals\na,3,0.5\n", [], "must be a whole number"),
        ("age-rescheduling", AGES, ["--out", "machines.csv"], "would overwrite"),
        ("age-rescheduling", AGES, ["--out", "today.pdf"], "table format"),
        ("lot-sizing", "name,wear,stock\na,1,0\nb,1,5\n", [], "line 3: this state cannot occur"),
        ("fleet", "wear,period\n0,1\n0,1\n0,2\n0,1\n", [], "line 4: period must be the same"),
    ],
)
def test_bad_input_names_the_line_and_the_fix(model, text, more, message):
    outcome = command("advise", model, table(text), *more)
    assert outcome.code == 2
    assert message in outcome.err
    assert Path("machines.csv").read_text() == text


@pytest.mark.parametrize(
    ("fitted", "same", "other"), [("Time (h)", "hours", "days"), ("days", "d", "yr")]
)
def test_ages_in_another_unit_than_the_fits_are_refused(fitted, same, other):
    command("init", "age-rescheduling", "s.toml")
    maintgym.fit.lifetimes({fitted: [31, 52, 64, 80, 91]}, time=fitted).write("s.toml")
    assert "Times are in" in " ".join(maintgym.advise("s.toml", {f"Age ({same})": [3]}).notes)
    with pytest.raises(InputError, match=r"Give age in (hour|day)s"):
        maintgym.advise("s.toml", {f"Age ({other})": [3]})
    assert "not converted" in " ".join(maintgym.advise("age-rescheduling", {"age (y)": [3]}).notes)


def test_too_many_machines_are_refused():
    with pytest.raises(TooLargeError, match="20,000"):
        maintgym.advise("age-rescheduling", {"age": np.ones(20_001)})


def test_a_log_with_several_rows_for_a_machine_is_warned_of():
    log = {"name": ["F1", "F2", "F1"], "age": [900, 20, 10]}
    assert "F1 has several rows" in maintgym.advise("age-rescheduling", log).warnings[0]
    assert not maintgym.advise("age-rescheduling", {"name": ["F1"], "age": [10]}).warnings
