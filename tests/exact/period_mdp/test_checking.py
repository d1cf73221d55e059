"""A solver from outside is checked against its simulator, and is never stale."""

import runpy

import numpy as np
import pytest

import maintgym
from maintgym import InputError, exact
from support import ROOT

SOURCE = (ROOT / "examples" / "own_model.py").read_text()
OPTIMUM = 221.18682947244724


def edited(*changes):
    """The example's model, with some of its text changed."""
    source = SOURCE
    for old, new in changes:
        assert source.count(old) == 1
        source = source.replace(old, new)
    with open("edited.py", "w") as file:  # noqa: PTH123
        file.write(source)
    return runpy.run_path("edited.py")


@pytest.fixture(scope="module")
def pump():
    return runpy.run_path(ROOT / "examples" / "own_model.py")


def with_outcomes(pump, change, **fields):
    """The example's model under a new solver, whose outcomes `change` edits."""
    kind = type("Pump", (pump["SparePump"],), {})

    class Solver(pump["SparePumpSolver"], model=kind):
        def outcomes(self, period, state, action):
            listed = list(super().outcomes(period, state, action))
            return change(*listed, period=period, state=state, action=action)

    return kind.preset(**fields)


def swapped(stays, wears, **case):
    return (wears[0], *stays[1:]), (stays[0], *wears[1:])


def slightly_off(stays, wears, **case):
    return (stays[0] + 0.02, *stays[1:]), (wears[0] - 0.02, *wears[1:])


def not_whole(stays, wears, **case):
    return stays, (*wears[:2], wears[2] | {"wear": wears[2]["wear"] - 0.5})


def later_period(stays, wears, period, **case):
    return stays, (*wears[:2], wears[2] | {"period": period + 2})


def two_steps_of_wear(stays, wears, **case):
    return stays, (*wears[:2], wears[2] | {"wear": wears[2]["wear"] + 1})


def free_orders(stays, wears, action, **case):
    return [(p, cost - 100 * (action == 1), ahead) for p, cost, ahead in (stays, wears)]


def no_spare(stays, wears, **case):
    return [(p, cost, {"wear": ahead["wear"]}) for p, cost, ahead in (stays, wears)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (swapped, r"disagrees with its simulator.*the next wear averaged"),
        (slightly_off, "the next wear averaged"),
        (not_whole, r"wear of \d\.5, which is not a whole number"),
        (later_period, "Every step takes one period"),
        (two_steps_of_wear, "which outcomes gives no probability"),
        (free_orders, "the action 1, the cost averaged"),
        (no_spare, "has no spare"),
    ],
)
def test_wrong_outcomes_give_no_number(pump, change, message):
    model = with_outcomes(pump, change)
    for use in exact.solve, exact.mdp, lambda env: maintgym.play(env, lambda seen: 0, 10):
        with pytest.raises(InputError, match=message):
            use(model)


def test_outcomes_may_name_the_next_period_and_give_a_mean_cost(pump):
    def lawful(stays, wears, period, **case):
        shifted = (stays[0], stays[1] + 4, stays[2]), (wears[0], wears[1] - 6, wears[2])
        return [(p, cost, ahead | {"period": period + 1}) for p, cost, ahead in shifted]

    assert exact.solve(with_outcomes(pump, lawful)).cost == pytest.approx(OPTIMUM, 1e-12)


def test_wrong_openings_are_named(pump):
    kind = type("Pump", (pump["SparePump"],), {})

    class Solver(pump["SparePumpSolver"], model=kind):
        def openings(self):
            return [(0.5, {"wear": 0}), (0.5, {"wear": 1})]

    with pytest.raises(InputError, match=r"100\.00% of .* openings gives 50\.00%"):
        exact.solve(kind.preset())


def test_a_step_of_another_length_is_refused_under_a_discount():
    model = edited(("return 1.0, state", "return 2.0, state"))["SparePump"].preset()
    assert exact.solve(model).cost == pytest.approx(OPTIMUM, 1e-12)
    with pytest.raises(InputError, match="gave 2 as the time elapsed"):
        exact.solve(model.replace(discount=0.9))


def test_a_solver_that_is_changed_in_a_notebook_gives_its_new_answer(pump):
    """The changes are too small for the simulator to show, so only a new solve can."""
    extra = {"cost": 0}

    def dearer(*listed, **case):
        return [(p, cost + extra["cost"], ahead) for p, cost, ahead in listed]

    model = with_outcomes(pump, dearer)
    assert exact.solve(model).cost == pytest.approx(OPTIMUM, 1e-13)
    extra["cost"] = 1e-6
    assert exact.solve(model).cost == pytest.approx(OPTIMUM + 24e-6, 1e-13)

    class Redefined(pump["SparePumpSolver"], model=type(model)):
        pass

    assert exact.solve(model).cost == pytest.approx(OPTIMUM, 1e-13)


def test_a_model_of_ones_own_takes_its_action_as_it_is(pump):
    model = pump["SparePump"].preset()
    assert model.action(2) == model.action(action=2) == 2
    assert np.array_equal(model.action([1, 0]), [1, 0])
    with pytest.raises(InputError, match=r"model\.action\(2\)"):
        model.action(1, 0, 2)
