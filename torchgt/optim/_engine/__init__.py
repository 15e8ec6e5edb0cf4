"""The one step that every method takes."""
