"""Recording tags, and keeping what was recorded. The format is in docs/state.md."""
