import pytest
from hypothesis import HealthCheck, settings

from maintgym.envs import catalog

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _only_built_in_models(monkeypatch):
    """A model that one test registers is unknown to the next."""
    monkeypatch.setattr(catalog, "_added", {})
