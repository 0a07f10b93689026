"""`make bench`, `make soak` and `make fuzz`. docs/performance.md has the method."""
