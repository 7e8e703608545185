import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import randn
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.krylov import TOLERANCE, leading_axes
from torchlis.linalg.rows import Rows


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 100))
def test_a_span_keeps_all_inner_products_as_rows_are_added(count, rank, seed):
    matrix = randn(2 * count, rank, seed=seed) @ randn(rank, 3000, seed=seed + 1) * randn(2 * count, 1).mul(3).exp()
    rows = Rows(3000, matrix[:count])
    rows.span()
    rows.append(matrix[count:])
    span, norms = rows.span(), matrix.norm(dim=1, keepdim=True)
    basis = span.basis(torch.eye(span.coordinates.shape[1]).double())
    assert basis.shape[1] == min(2 * count, rank)
    assert torch.allclose(basis.T @ basis, torch.eye(basis.shape[1]).double())
    assert torch.allclose(span.coordinates @ basis.T / norms, matrix / norms, atol=1e-9)


@given(st.integers(1, 120), st.integers(1, 120), st.floats(0.5, 0.95), st.integers(1, 30))
def test_lanczos_finds_the_leading_eigenpairs_of_any_rank(dim, rank, decay, count):
    axes, count = torch.linalg.qr(randn(dim, dim)).Q, min(count, dim)
    true = decay ** torch.arange(dim).double() * (torch.arange(dim) < rank)
    matrix = axes * true @ axes.T
    values, vectors = leading_axes(lambda rows: rows @ matrix, dim, lambda _: count, make_generator(0, "test"))
    assert torch.allclose(vectors.T @ vectors, torch.eye(len(values)).double())
    assert torch.allclose(values[:count], true[:count], rtol=TOLERANCE, atol=1e-11)
    assert ((matrix @ vectors - vectors * values).norm(dim=0) <= TOLERANCE * values + 1e-11)[:count].all()


def test_a_spectrum_that_never_falls_gets_a_warning():
    with pytest.warns(UserWarning, match="falls so slowly"):
        leading_axes(lambda rows: rows, 700, lambda values: max(len(values), 1), make_generator(0, "test"))
