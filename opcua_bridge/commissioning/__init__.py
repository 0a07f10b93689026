"""Finding devices, explaining faults and predicting a line's load, before the bridge runs."""
