from maintgym.envs.models.tabular.model import Tabular

__all__ = ["Tabular"]
