"""`role: slave` and `role: listen`: a panel is the master of the line."""
