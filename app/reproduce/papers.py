"""The papers by first author."""

from types import ModuleType

from maintgym.envs.errors import unknown
from maintgym.reproduce import darendeliler, noori, rasay, zhu

PAPERS: dict[str, ModuleType] = {
    "darendeliler": darendeliler,
    "zhu": zhu,
    "rasay": rasay,
    "noori": noori,
}


def select(name: str | None) -> dict[str, ModuleType]:
    """A paper by author or by one of its models; all for None."""
    chosen = {
        author: paper
        for author, paper in PAPERS.items()
        if name is None or name.lower() in (author, *paper.MODELS)
    }
    if not chosen:
        raise unknown("paper", name, PAPERS)
    return chosen
