"""Open networks, whose nodes come and go: `protocol` keeps them linked, and `training` uses those links.

`on_failure="continue"` does not use this transport. It would need addresses, open ports and a secret, which a
program with a process group does not give, and it would encrypt every byte on a cluster's own network. It
would also need a second protocol here, for rounds in lockstep and for refusing a node that returns.
"""
