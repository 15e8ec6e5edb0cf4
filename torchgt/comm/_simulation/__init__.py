"""A whole network in one process, with seeded faults."""
