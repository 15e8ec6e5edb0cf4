"""Helpers for every layer. They import nothing else from the package."""
