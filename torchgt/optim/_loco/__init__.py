"""Local steps around any optimizer."""
