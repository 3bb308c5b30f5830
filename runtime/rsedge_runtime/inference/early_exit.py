"""Early exits: when an image leaves, and when the next stage is worth starting."""

from ..backends.exits import Answers, check_limits, where_they_leave

__all__ = ["Answers", "check_limits", "where_they_leave"]
