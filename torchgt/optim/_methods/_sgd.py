"""SGD with gossip: tracked, plain and quantized."""

import functools

from ...compression import Quantize
from .._rules import Gossip, Tracking
from ._signatures import SGDLike


class GTSGD(SGDLike):
    """SGD with gradient tracking: the replacement for `torch.optim.SGD` under DDP.

    Each node steps along d, its estimate of the whole network's mean gradient, so nodes with different data
    still agree on the optimum. With m_k the gradient after weight decay and momentum, as in torch:

        d_k     = W d_{k-1} + m_k - m_{k-1}
        x_{k+1} = W x_k - lr d_k

    On one node it is `torch.optim.SGD`. With full gradients it is GT-DGD. On a `DiGraph` it is `AB`.

    Args:
        params, lr, momentum, dampening, weight_decay, nesterov: As in `torch.optim.SGD`. A missing gradient
            counts as zero, but a parameter decays only for the steps in which some node uses it.
        comm: By default the worker's inside `simulate`, else a `DistributedCommunicator` if there is a
            process group, else a single node.
        adapt_then_combine: Take x_{k+1} = W (x_k - lr d_k). It is stable at larger steps, but x then travels
            in a second round that cannot be hidden.
        overlap: Exchange during the next forward and backward pass. Nothing is stale: False gives the same
            bits, unless you edit the parameters between steps, which neighbors then see a step sooner.
        max_grad_norm: Clip each node's direction d to this norm, which leaves the optimum where it is. A call
            of torch's `clip_grad_norm_` before the step does the same.
        compressor: From `torchgt.compression`, such as `Quantize(bits=8)`. The optimum stays where it is.
        local_steps: Communicate once in this many steps. Tracking corrects the drift between rounds.
        gossip_rounds: Communicate this many times in a step. Only the first round can overlap.
        chebyshev: Combine those rounds so that they mix faster, on a fixed undirected graph.
        nonfinite: What to do about a gradient with NaN or inf: "skip" it with a warning, and go on
            communicating, or "raise" `FloatingPointError`, which makes the host wait for a GPU at each step.
        same_start: At the first step, nodes whose parameters differ take node 0's, as under DDP. With False,
            each starts from its own. The rows of stacked nodes always do.
        node_weight: How much this node's loss counts, such as the size of its data set. The optimum is that
            of the weighted mean of the losses. When stacked, one number, or one for each node held.
        maximize: As in torch.
        fused: Compile a large model's step into a few kernels. By default that is done on CUDA, unless
            `foreach` is given. The results are the same up to rounding.
        foreach: Either value turns off the default for `fused`, as in torch.
        differentiable, capturable: Must be False, as a step waits for other processes.

    Example:
        >>> import torch, torchgt
        >>> def train(comm):  # each node pulls toward its own number
        ...     x = torch.zeros(1, requires_grad=True)
        ...     optimizer = torchgt.GTSGD([x], lr=0.1, comm=comm)
        ...     for _ in range(200):
        ...         optimizer.zero_grad()
        ...         ((x - comm.node) ** 2 / 2).sum().backward()
        ...         optimizer.step()
        ...     return round(x.item(), 3)
        >>> torchgt.simulate(train, torchgt.topology.ring(4))
        [1.5, 1.5, 1.5, 1.5]

    It sends one message of two vectors to each neighbor per step. The paper sends them in two consecutive
    rounds.

    Reference: Xin, Kar and Khan, "An introduction to decentralized stochastic optimization with gradient
    tracking", Algorithm 2.
    """

    _parts = "GTSGD", Tracking


class DSGD(SGDLike):
    """Decentralized SGD: gossip without tracking.

        x_{k+1} = W x_k - lr m_k

    It sends half as much as `GTSGD`, and does as well when all nodes have similar data. When they do not, it
    stalls at a distance from the optimum that grows with `lr`. With full gradients it is DGD. With a
    `compressor` and `adapt_then_combine` it is CHOCO-SGD.

    It takes the arguments of `GTSGD`.

    Example:
        >>> import torch, torchgt
        >>> comm = torchgt.MatrixCommunicator(torchgt.topology.ring(4))
        >>> x = torch.zeros(4, requires_grad=True)  # a number for each node
        >>> optimizer = torchgt.DSGD([x], lr=0.1, comm=comm)
        >>> for _ in range(200):
        ...     x.grad = x.detach() - torch.arange(4)
        ...     optimizer.step()
        >>> x.detach().round(decimals=2)  # the optimum is 1.5
        tensor([1.3300, 1.4000, 1.6000, 1.6700])

    It sends one message of one vector to each neighbor per step.

    Reference: Xin, Kar and Khan, Algorithm 1.
    """

    _parts = "DSGD", Gossip


class QDGD(SGDLike):
    """Gossip of randomly rounded parameters. Unlike `DSGD` with a compressor, it keeps no references.

        x_i = x_i + gamma sum_j w_ij (Q(x_j) - x_i) - lr m_i,    over the neighbors j

    At constant steps it levels off, from the rounding as well as from differing data. The paper reaches the
    optimum by shrinking `gamma` (its epsilon) and `lr` (its alpha times epsilon) with the length of the run.
    Unlike the paper's, the nodes share their random draws.

    Args:
        compressor: Q and `gamma`. It must be unbiased; by default `Quantize(bits=8, stochastic=True)`. Other
            arguments are as for `GTSGD`, but `gossip_rounds` must be 1.

    Reference: Reisizadeh, Mokhtari, Hassani and Pedarsani (2019).
    """

    _parts = "QDGD", Gossip, functools.partial(Quantize, stochastic=True)
