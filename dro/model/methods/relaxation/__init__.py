"""The relaxation method: a safe bound of polynomial size for sums of hinges, and a member to measure its gap."""

from dro.model.methods.relaxation.choice import is_preferred
from dro.model.methods.relaxation.method import solve

__all__ = ["is_preferred", "solve"]
