"""What a model's logits mean. A new task is one file, and one entry here."""

from .base import Task
from .binary import Binary
from .multi_label import MultiLabel
from .single_label import SingleLabel

SINGLE_LABEL = SingleLabel()
BINARY = Binary()
MULTI_LABEL = MultiLabel()
TASKS: dict[str, Task] = {task.name: task for task in (SINGLE_LABEL, BINARY, MULTI_LABEL)}

__all__ = ["BINARY", "MULTI_LABEL", "SINGLE_LABEL", "TASKS", "Task"]
