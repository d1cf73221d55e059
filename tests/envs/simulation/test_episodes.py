"""Our own policies are played in cohorts, on every core."""

import numpy as np
import pytest

import maintgym
from maintgym import exact
from maintgym.envs import progress
from maintgym.envs.engine import threads
from maintgym.exact.lookup import solver_for
from maintgym.studies.comparison import best_known
from support import every_case


@every_case
def test_threads_play_the_episodes_of_one_batch_on_any_number_of_cores(case, monkeypatch):
    model, runs = case.model, []
    policy = best_known(solver_for(model))[1].policy
    for cores in 1, 3:
        monkeypatch.setattr(threads, "cores", lambda count=cores: count)
        runs.append(maintgym.simulate(model, policy, 17_000, seed=3))
    assert runs[0] == runs[1]
    in_one_batch = maintgym.simulate(model, lambda seen: policy(seen), 17_000, seed=3)
    assert np.array_equal(runs[0].episode_costs, in_one_batch.episode_costs)
    assert runs[0].steps == in_one_batch.steps


def test_an_error_in_a_cohort_is_raised():
    policy = exact.rule("lot-sizing", "lot-for-lot", pm_threshold=2).policy
    broken = type(policy)(policy.model, lambda seen: np.full(len(seen), 999))
    with pytest.raises(maintgym.InputError, match="999"):
        maintgym.simulate("lot-sizing", broken, 100_000)


@pytest.mark.parametrize("name", ["lot-sizing", "three-state-age", "condition-rescheduling"])
def test_long_work_shows_progress_unless_told_not_to(name, monkeypatch, capsys):
    maintgym.simulate(name, exact.solve(name), 1000)  # any compiling is done and reported here
    capsys.readouterr()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    maintgym.simulate(name, exact.solve(name, cache=False, progress=False), 5000, progress=False)
    assert capsys.readouterr() == ("", "")
    maintgym.simulate(name, exact.solve(name, cache=False), 5000)
    out, err = capsys.readouterr()
    assert not out
    assert f"Solving {name}: " in err
    assert f"Simulating {name}: 5,000 of 5,000 episodes after " in err
