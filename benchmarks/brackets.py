"""Hidden wear: each preset's bracket on every core, and the simulator beside vector CartPole."""

from collections.abc import Iterator

from environments import VECTOR_STEPS, WIDTH, vector_job
from measure import Result, fastest, in_fresh_process, seconds

import maintgym
from maintgym import exact
from maintgym.envs import KOutOfN

EPISODES = 1_000_000


def bracket(name: str) -> Result:
    warm_up = "exact.solve(envs.KOutOfN.preset(periods=3))"
    job = f"best = exact.solve(envs.KOutOfN.preset({name!r}), progress=False)"
    taken, peak, lower, upper = in_fresh_process(
        warm_up, job, "best.cost - best.error", "best.cost"
    )
    width, (most, minutes) = upper / lower - 1, (0.03, 10) if name.endswith("5") else (0.005, 2)
    return Result(
        f"bracket {name}",
        f"{lower:.6g} to {upper:.6g}: {width:.2%} in {taken:.0f} s, {peak:.0f} MB",
        f"{most:.1%} in {minutes} min, 4 GB",
        width <= most and taken <= 60 * minutes and peak < 4000,
    )


def simulation() -> Result:
    model = KOutOfN.preset("2-of-4")
    rule = exact.rule(model, "threshold", repair_at=0.5, inspect_at=0.2)
    ours = EPISODES * model.step_limit / seconds(lambda: maintgym.simulate(model, rule, EPISODES))
    peer = WIDTH * VECTOR_STEPS / fastest(vector_job("CartPole-v1"), repeats=15)[0]
    figure = f"{ours / peer:.2f}x ({ours / 1e6:.1f} against {peer / 1e6:.1f} M/s)"
    return Result("a million episodes of 2-of-4 / vector CartPole", figure, "2 M/s", ours >= 2e6)


def results() -> Iterator[Result]:
    yield simulation()
    yield from map(bracket, KOutOfN.presets)
