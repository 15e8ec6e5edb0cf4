"""Whole models: stacking them, making them equal, and averaging them."""
