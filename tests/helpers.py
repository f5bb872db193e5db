import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_gpplus import MultiSourceGP
from botorch_gpplus.fit import Sampler

QUICK = Sampler(num_chains=2, num_transitions=4, draws_per_chain=2, max_iterations=10)
BOUNDS = torch.tensor([[0.0, 0, 0, 0], [1, 1, 2, 1]], dtype=torch.double)


def inputs(*shape):
    """Two numeric columns, a categorical with three levels, and a source with two."""
    X = torch.rand(*shape, 4, dtype=torch.double)
    X[..., 2] = (3 * X[..., 2]).floor()
    X[..., 3] = (2 * X[..., 3]).floor()
    return X


def response(X):
    effect = X.new_tensor([0.0, 1.0, -0.5])[X[..., 2].long()]
    return (torch.sin(4 * X[..., 0]) + X[..., 1] + effect + 0.5 * X[..., 3]).unsqueeze(-1)


def training_data(n=24, noise=0.05):
    X = inputs(n)
    X[:, 2], X[:, 3] = torch.arange(n) % 3, torch.arange(n) % 2
    return X, response(X) + noise * torch.randn(n, 1, dtype=torch.double)


def fit(model, **options):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


def multi_source(X, Y, *args, **options):
    return MultiSourceGP(
        X, Y, *args, **{"source_dim": 3, "cat_dims": [2], "fitter": QUICK} | options
    )


def moments(model, X, **options):
    with torch.no_grad():
        posterior = model.posterior(X, **options)
        return posterior.mean, posterior.variance
