from maintgym.envs.fleet.model import Fleet

__all__ = ["Fleet"]
