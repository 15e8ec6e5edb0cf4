"""Turning the numbers of a message into bytes and back. Nothing here knows who sends or hears them."""
