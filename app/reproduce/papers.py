"""The papers by first author."""

from types import ModuleType

from maintgym.envs.errors import unknown
from maintgym.reproduce import bhustali, darendeliler, leroy, noori, rasay, zhu

PAPERS: dict[str, ModuleType] = {
    "darendeliler": darendeliler,
    "zhu": zhu,
    "rasay": rasay,
    "noori": noori,
    "bhustali": bhustali,
    "leroy": leroy,
}
SLOW = ("bhustali", "leroy")
"""These take minutes, so they are recomputed only when named."""


def select(name: str | None) -> dict[str, ModuleType]:
    """Return, by author, the papers that an author's or a model's name picks out.

    With no name, it returns all the quick ones.
    """
    if name is None:
        return {author: paper for author, paper in PAPERS.items() if author not in SLOW}

    wanted = name.lower()
    chosen = {
        author: paper for author, paper in PAPERS.items() if wanted in (author, *paper.MODELS)
    }
    if not chosen:
        raise unknown("paper", name, PAPERS)
    return chosen
