"""Open networks, whose nodes come and go: `protocol` keeps them linked, and `training` uses those links."""
