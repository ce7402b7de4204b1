"""The product beside its peers, in one run. `make bench` runs it; docs/benchmarks.md explains."""
