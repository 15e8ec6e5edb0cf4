"""The driver that runs the protocol on real sockets."""
