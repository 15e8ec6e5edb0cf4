"""Meetings of two nodes over one fragment, on an open network. No step ever waits for one."""
