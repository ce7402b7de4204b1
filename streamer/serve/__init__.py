"""What is served over HTTP: queries, metrics, status and the status page."""
