"""What Gymnasium reads of an environment before it makes one."""

from typing import Any

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 2}
