"""Watching a network: logs and pictures."""
