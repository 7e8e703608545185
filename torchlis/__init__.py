"""Bayesian inversion of costly models in likelihood-informed subspaces.

`solve` does the whole job. Its stages also work alone: `calibrate` or `sample_tempered`, then `reduce`,
`ReducedLikelihood` and `sample`.
"""

from torchlis import analysis, examples, metrics, plot
from torchlis.analysis.report import report
from torchlis.design.calibrate import calibrate
from torchlis.design.tempered import sample_tempered
from torchlis.jobs.inversion import Inversion
from torchlis.jobs.many.solve import solve_many
from torchlis.jobs.solve import solve
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.noise.censored import Censored
from torchlis.noise.observation_model import ObservationModel
from torchlis.pest.case import read_pest, read_pest_runs
from torchlis.priors.ensemble import EnsemblePrior
from torchlis.priors.field import FieldPrior
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.loss import SubspaceLoss
from torchlis.reduction.reduce import reduce
from torchlis.reduction.reduction import Reduction
from torchlis.reduction.subspace import Subspace
from torchlis.runs.runs import Runs
from torchlis.runs.simulator import Simulator
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.sample import sample
from torchlis.storage import load, save
from torchlis.surrogate.gp import GPEmulator
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.random_features import RandomFeatureEmulator

__all__ = [
    "Censored",
    "EnsemblePrior",
    "FieldPrior",
    "GPEmulator",
    "InverseProblem",
    "Inversion",
    "NeuralEmulator",
    "ObservationModel",
    "Posterior",
    "RandomFeatureEmulator",
    "ReducedLikelihood",
    "Reduction",
    "Runs",
    "Simulator",
    "Subspace",
    "SubspaceLoss",
    "analysis",
    "calibrate",
    "examples",
    "load",
    "metrics",
    "plot",
    "read_pest",
    "read_pest_runs",
    "reduce",
    "report",
    "sample",
    "sample_tempered",
    "save",
    "solve",
    "solve_many",
]
