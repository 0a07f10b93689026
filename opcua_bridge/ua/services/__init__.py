"""One module for each service set of Part 4 of the specification, named as there."""
