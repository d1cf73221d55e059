"""The lifetime that ends at the first of several causes."""

import numpy as np
import pytest
from scipy import stats

from maintgym import InputError, exact
from maintgym.envs import AgeRescheduling
from support import assert_simulation_agrees

TWO = {"family": "min(weibull, weibull)", "shape_1": 2, "scale_1": 30, "shape_2": 2, "scale_2": 40}


def test_two_weibulls_of_one_shape_are_a_weibull():
    law = AgeRescheduling.preset(lifetime=TWO).lifetime
    same = stats.weibull_min(2, scale=24)
    ages = np.array([0.001, 5, 24, 200])
    shares = np.array([1e-15, 0.01, 0.5, 0.999])
    for name, at in ("sf", ages), ("logsf", ages), ("pdf", ages), ("ppf", shares), ("isf", shares):
        assert getattr(law, name)(at) == pytest.approx(getattr(same, name)(at), rel=1e-10)
    assert law.typical == pytest.approx(same.mean(), rel=1e-8)
    assert law.to_dict() == TWO


def test_a_simulation_of_unlike_causes_agrees_with_the_solver():
    model = AgeRescheduling.preset(lifetime=TWO | {"shape_1": 0.6, "scale_1": 200, "shape_2": 8})
    best = exact.solve(model)
    assert_simulation_agrees(model, best, best.cost)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"shape_3": 1}, "must end in its cause's number"), ({"scale_2": -1}, "must be positive")],
)
def test_a_bad_parameter_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        AgeRescheduling.preset(lifetime=TWO | change)
