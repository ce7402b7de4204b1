"""Learning on arrays. Nothing here knows of Kafka, files or HTTP."""
