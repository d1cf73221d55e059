"""The time of `collect`, against that of `simulate` with the same policy."""

from collections.abc import Iterator
from functools import partial

from measure import Result, fastest

import maintgym
from maintgym import envs, exact

EPISODES = 20_000
MOST_RATIO = 3


def results() -> Iterator[Result]:
    for name in envs.catalog.slugs():
        model = envs.catalog.find(name).preset()
        if "actions" in type(model).model_fields and model.actions == "continuous":
            model = model.replace(actions="discrete")
        policy = exact.tune(model, "do-nothing") if name == "crack-growth" else exact.solve(model)
        simulated, collected = fastest(
            partial(maintgym.simulate, model, policy, EPISODES),
            partial(maintgym.collect, model, policy, EPISODES, explore=0.1),
            repeats=2,
        )
        ratio = collected / simulated
        figure = f"{ratio:.1f}x ({collected:.2g} s)"
        yield Result(f"{name}: collect / simulate", figure, "3x", ratio <= MOST_RATIO)
