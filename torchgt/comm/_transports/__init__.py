"""Moving bytes between ranks: gloo, NCCL, threads, and the mesh that outlives a node."""
