from maintgym.envs.three_state_age.model import ThreeStateAge

__all__ = ["ThreeStateAge"]
