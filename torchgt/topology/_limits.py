"""Sizes past which a topology is refused at once, instead of exhausting memory."""

MAX_NODES = 10_000_000
MAX_WEIGHTS = 100_000_000
MAX_GRAPH_ITEMS = 10_000_000
MAX_DENSE_NODES = 30_000
MAX_FASTEST_NODES = 1_000
MAX_FASTEST_EDGES = 5_000
MAX_FILE_BYTES = 100_000_000


def check_size(num_nodes: int, num_weights: float = 0) -> None:
    if num_nodes > MAX_NODES:
        raise ValueError(f"a topology of {num_nodes:,} nodes is past the limit of {MAX_NODES:,}")
    if num_weights > MAX_WEIGHTS:
        raise ValueError(
            f"this topology of {num_nodes:,} nodes would hold {num_weights:,.0f} weights, past the limit of "
            f"{MAX_WEIGHTS:,}; use a sparse graph, such as one_peer_exponential"
        )


def check_graph(num_nodes: int, num_edges: float) -> None:
    """For a graph still to be built in networkx, which takes some hundred bytes a node or edge."""
    if num_nodes + num_edges > MAX_GRAPH_ITEMS:
        raise ValueError(
            f"this graph would have {num_nodes + num_edges:,.0f} nodes and edges, past the limit of "
            f"{MAX_GRAPH_ITEMS:,}; use one_peer_exponential, or give Topology.from_matrix a sparse matrix"
        )


def check_dense(num_nodes: int) -> None:
    if num_nodes > MAX_DENSE_NODES:
        raise ValueError(
            f"a dense matrix of {num_nodes:,} nodes would take {8 * num_nodes**2 / 1e9:,.0f} GB, and the "
            f"limit is {MAX_DENSE_NODES:,} nodes; work with a graph or a SciPy sparse matrix instead"
        )


def check_fastest(num_nodes: int, num_edges: int = 0) -> None:
    if num_nodes > MAX_FASTEST_NODES or num_edges > MAX_FASTEST_EDGES:
        size = f"{num_nodes:,} nodes" if num_nodes > MAX_FASTEST_NODES else f"{num_edges:,} edges"
        raise ValueError(
            f"the fastest weights have a limit of {MAX_FASTEST_NODES:,} nodes and {MAX_FASTEST_EDGES:,} "
            f"edges, but this graph has {size}; leave `weights` out, or use 'lazy'"
        )
