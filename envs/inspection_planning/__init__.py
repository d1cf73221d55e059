from maintgym.envs.inspection_planning.model import InspectionPlanning

__all__ = ["InspectionPlanning"]
