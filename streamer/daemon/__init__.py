"""Joins ingest, store, engine and serve: the daemon, and the offline jobs that share its core."""
