"""What is trained: a model and its data, and each node's share of them."""
