"""Nodes for a hidden Markov chain. The log emissions form a matrix with a row for each state."""

from ppl.graph.algebra import part
from ppl.graph.calls import STREAM, call, kernel_operation, run_kernel
from ppl.graph.node import Node
from ppl.kernels import markov


def log_likelihood(initial: Node, transition: Node, emission: Node) -> Node:
    sizes = (emission.size // initial.size, initial.size)
    work = markov.forward_log_likelihood_work(*sizes)
    return call(
        markov.forward_log_likelihood, 1, *sizes, initial, transition, emission, work=work, op="forward"
    )


def sensitivities(initial: Node, transition: Node, emission: Node) -> list[Node]:
    """The log likelihood's gradient in each argument. That in the emissions is the smoothed probabilities."""
    sizes, args = (emission.size // initial.size, initial.size), (initial, transition, emission)
    work = markov.forward_gradient_work(*sizes)
    joined = call(markov.forward_gradient, sum(arg.size for arg in args), *sizes, *args, work=work)
    return [part(joined, sum(arg.size for arg in args[:i]), args[i].size) for i in range(3)]


def draw_path(initial: Node, transition: Node, emission: Node) -> Node:
    sizes = (emission.size // initial.size, initial.size)
    return call(
        markov.draw_states,
        sizes[0],
        STREAM,
        *sizes,
        initial,
        transition,
        emission,
        work=markov.draw_states_work(*sizes),
    )


kernel_operation("forward", run_kernel, lambda node, adjoint, i: adjoint * sensitivities(*node.args)[i])
