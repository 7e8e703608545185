"""The Hellinger distance between densities that are known up to a constant."""

from typing import Any, NamedTuple

from torchlis.conventions.arguments import as_tensor


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: float
    standard_error: float


def squared_hellinger(log_p: Any, log_q: Any) -> Estimate:
    """1 − ∫ √(p q), by self-normalised importance sampling: 1 − mean(√w) / √mean(w), with w = p / q.

    The standard error is the delta method's, for independent draws. The estimate cannot exceed 1 − 1 / √n,
    and it is too low where p has mass that the draws miss: draw from the wider of the two.

    Args:
        log_p: log p at n draws from q, up to a constant, shape (n,). It may be −∞.
        log_q: log q at the same draws, up to a constant.

    Returns:
        The pair (value, standard_error).
    """
    first, second = as_tensor(log_p, "log_p").double(), as_tensor(log_q, "log_q").double()
    if first.ndim != 1 or first.shape != second.shape or len(first) < 2:
        raise ValueError(
            f"log_p has shape {tuple(first.shape)} and log_q {tuple(second.shape)}; expected (n,) for both, "
            "one value for each of two or more draws."
        )
    if not (second.isfinite().all() and (first.isfinite() | first.isneginf()).all()):
        raise ValueError("log_p or log_q holds NaN or Inf. Only log_p may be −Inf: check that the draws are from q.")
    if first.isneginf().all():
        return Estimate(1.0, 0.0)
    weights = len(first) * (first - second).softmax(0)
    overlap = weights.sqrt().mean()
    influence = weights.sqrt() - overlap * weights / 2
    # This is 1 − overlap, in a form that keeps its accuracy near zero.
    return Estimate(float((weights.sqrt() - 1).square().mean() / 2), float(influence.std() / len(first) ** 0.5))
