"""Getting events in: from Kafka messages and files, and from files into Kafka."""
