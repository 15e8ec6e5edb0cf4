"""The plain rules as compiled loops, for a whole network that is held in one process."""
