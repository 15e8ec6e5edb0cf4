"""Means and other collectives among nodes that come and go."""
