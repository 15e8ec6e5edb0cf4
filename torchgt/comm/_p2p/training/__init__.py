"""Training on an open network: what a node's own thread does with the protocol in `protocol`."""
