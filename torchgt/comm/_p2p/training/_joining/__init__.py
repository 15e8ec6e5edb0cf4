"""What a node needs before it can train with the others: their secret, and the state of their run."""
