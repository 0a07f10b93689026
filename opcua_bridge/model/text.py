"""Users' and devices' text stays text, wherever it goes."""

import math
from typing import Any


def inert(text: str | None) -> str:
    """Excel would run a cell that starts like a formula."""
    text = text or ""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those go as text."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [finite(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
