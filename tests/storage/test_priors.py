"""Fields at points, measured fields, ensembles and Pyro models, in files and in checkpoints."""

from pathlib import Path

import pyro
import pytest
import safetensors.torch
import torch
from pyro import distributions as pd

import torchlis as tl
from tests.oracles import double, randn
from tests.problem.test_hierarchy import posed
from tests.problem.test_points import matern, scattered
from torchlis.priors.whitening import linear_part
from torchlis.problem.fingerprint import differences, fingerprint
from torchlis.reduction.subspace import subspace_of

FILE = Path(__file__).with_name("format-5") / "priors.safetensors"


def field(points=8, **options):
    return tl.FieldPrior.on_points(scattered(points), **{"length_scale": (0.5, 0.2)} | options)


def model(scale):
    return lambda: pyro.sample("b", pd.Dirichlet(scale * pyro.sample("a", pd.LogNormal(torch.zeros(3), 0.2))))


PRIORS = {
    "points": lambda change: field(angle=30 * change),
    "mesh": lambda change: field(2049, nugget=0.1 * change),
    "given": lambda change: field().given([2], [1.0], std=0.1 * change),
    "unknown": lambda change: field(std=pd.LogNormal(0.0, 0.5 * change)).given([2], [1.0], std=0.1),
    "ensemble": lambda change: tl.EnsemblePrior((randn(40, 3) * double([1, 1, change])).exp()),
    "model": model,
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "mesh")) for kind in PRIORS], ids=str
)
def test_a_prior_comes_back_from_a_file_and_a_small_change_is_noticed(kind, tmp_path):
    problem, same, changed = (posed(PRIORS[kind](change)) for change in (1.0, 1.0, 1.01))
    assert differences(fingerprint(problem), same) == []
    assert differences(fingerprint(problem), changed) == ["prior"]
    prior = problem.whitened.prior
    layer = subspace_of(torch.eye(prior.dim, 2).double(), torch.ones(2).double(), prior)
    tl.save(layer, path := tmp_path / "layer")
    loaded = tl.load(path, problem=same if kind == "model" else None).transform
    z = randn(3, prior.dim)
    assert torch.allclose(loaded.inv(z), prior.inv(z), rtol=0, atol=1e-12)
    assert torch.equal(loaded.bounds(), prior.bounds())
    assert torch.allclose(loaded.modes().variances, prior.modes().variances)


def test_the_file_of_format_5_keeps_its_priors():
    """Its fields lie at 8 points, with a length of 0.5. The sparse one draws each point given all before it."""
    dense, sparse, given, ensemble = tl.load(FILE).transform.parts
    expected = matern(dense.points / 0.5, dense.points / 0.5)
    kriged = expected - torch.outer(expected[2], expected[2]) / 1.25  # given that x[2] = 1 ± 0.5
    for part, covariance in (dense, expected), (sparse, expected), (given, kriged):
        root = linear_part(part, 8)
        assert torch.allclose(root @ root.T, covariance, atol=1e-5)
    assert torch.allclose(given.inv(torch.zeros(8).double()), expected[2] / 1.25, atol=1e-5)
    # The members were the quantiles of a standard log-normal.
    assert ensemble.inv(double([[-1], [0], [1]])).log().flatten().tolist() == pytest.approx([-1, 0, 1], abs=0.02)


def test_a_sparse_factor_that_points_outside_itself_is_refused(tmp_path):
    with safetensors.safe_open(FILE, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load_file(FILE)
    max((tensor for tensor in tensors.values() if tensor.dtype == torch.int32), key=len)[3] = 10**9
    safetensors.torch.save_file(tensors, tmp_path / "damaged", metadata)
    with pytest.raises(ValueError, match="damaged"):
        tl.load(tmp_path / "damaged")
