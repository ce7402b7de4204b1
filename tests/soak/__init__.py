"""Long runs of the real process: `make soak`."""
