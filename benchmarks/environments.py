"""Steps a second beside Gymnasium's CartPole, under random actions, with resets and infos."""

from collections.abc import Callable, Iterator

import gymnasium as gym
from measure import Result, fastest

import maintgym
from maintgym.envs import catalog
from maintgym.envs.suites.fixed import DESIGNS

WIDTH, VECTOR_STEPS, SINGLE_STEPS = 4096, 200, 20_000


def vector_job(env_id: str, width: int = WIDTH, **fields: object) -> Callable[[], None]:
    vec = gym.make_vec(env_id, width, "vector_entry_point", **fields)
    vec.reset(seed=0)
    vec.action_space.seed(0)
    actions = [vec.action_space.sample() for _ in range(50)]

    def job() -> None:
        for step in range(VECTOR_STEPS):
            vec.step(actions[step % 50])

    return job


def single_job(env_id: str) -> Callable[[], None]:
    env = gym.make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(SINGLE_STEPS)]

    def job() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return job


def suites() -> Iterator[Result]:
    """Beside the suite's most central member, since a step's work depends on the fields."""
    for name in DESIGNS:
        suite = maintgym.suite(name)
        member = suite[suite.central_member]
        ours, plain = fastest(
            vector_job("maintgym/Suite-v0", suite=suite),
            vector_job(f"maintgym/{type(member).__name__}-v0", scenario=member),
            repeats=15,
        )
        figure = f"{plain / ours:.2f}x ({WIDTH * VECTOR_STEPS / 1e6 / ours:.1f} M/s)"
        yield Result(f"vector {name}@train / one member", figure, "0.7x", plain / ours >= 0.7)


def results() -> Iterator[Result]:
    yield from suites()
    for name in catalog.BUILT_IN:
        ours, peer = fastest(
            vector_job(f"maintgym/{name}-v0"), vector_job("CartPole-v1"), repeats=15
        )
        ratio, millions = peer / ours, WIDTH * VECTOR_STEPS / 1e6
        figure = f"{ratio:.2f}x ({millions / ours:.1f} against {millions / peer:.1f} M/s)"
        yield Result(f"vector {name} / CartPole", figure, "1.5x", ratio >= 1.5)
    for name in catalog.BUILT_IN:
        ours, peer = fastest(single_job(f"maintgym/{name}-v0"), single_job("CartPole-v1"))
        yield Result(f"single {name} / CartPole", f"{peer / ours:.2f}x", "1x", peer >= ours)
