"""What to do next with each machine of a plant, and when."""

# Pickled advice of release 0.3.0 looks for its classes here.
from maintgym.studies.advice.api import Advice, Machine

__all__ = ["Advice", "Machine"]
