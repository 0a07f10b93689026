"""HTTP: the status page, its JSON routes, and metrics."""
