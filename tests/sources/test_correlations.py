import pytest
import torch
from gpytorch.kernels import RBFKernel

from botorch_gpplus import LatentVariableGP, MultiSourceGP, analysis, paper_defaults
from botorch_gpplus.fit import MultiStart
from botorch_gpplus.modules import SourceLikelihood
from tests.helpers import QUICK, fit, multi_source, training_data

ONE_START = MultiStart(num_starts=1, max_iterations=5)


def target(x):
    return torch.sin(5 * x[:, 0]) + x[:, 1]


CHEAP = {
    "good": lambda x: 2 * target(x) + 0.3 * x[:, 1],
    "reversed": lambda x: 3 - target(x),
    "noisy": lambda x: target(x) + 0.7 * torch.randn_like(x[:, 0]),
    "unrelated": lambda x: torch.cos(6.3 * x[:, 1]),
    "rough": lambda x: torch.sin(37 * x[:, 0]) * torch.cos(45 * x[:, 1]),
}


@pytest.mark.parametrize("name", CHEAP)
@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_the_correlation_is_that_of_the_true_functions(name):
    everywhere = torch.rand(4000, 2, dtype=torch.double)
    truth = torch.stack([target(everywhere), CHEAP[name](everywhere)]).corrcoef()[0, 1]
    errors = []
    for seed in range(5 if name == "unrelated" else 3):
        x = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(48).double()
        source = (torch.arange(48) >= 16).unsqueeze(-1)
        X = torch.cat([x, source], -1)
        Y = torch.cat([target(x[:16]), CHEAP[name](x[16:])]).unsqueeze(-1)
        model = fit(MultiSourceGP(X, Y, source_dim=-1))
        shown = analysis.source_table(model).correlation[1]
        assert shown == pytest.approx(model.source_correlations(X[-1:]).quantile(0.5))
        errors.append(abs(shown - truth))
    assert sum(errors) / len(errors) < (0.02 if name in ("good", "reversed") else 0.35)


@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_a_source_that_ignores_an_input_does_not_spoil_the_target():
    """A fit that took the target for noise would have an error of about its whole spread."""
    test = torch.quasirandom.SobolEngine(2, scramble=True, seed=99).draw(200).double()
    errors = []
    for seed in range(5):
        x = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(48).double()
        X = torch.cat([x, (torch.arange(48) >= 16).unsqueeze(-1)], -1)
        Y = torch.cat([target(x[:16]), CHEAP["unrelated"](x[16:])]).unsqueeze(-1)
        model = fit(MultiSourceGP(X, Y, source_dim=-1))
        mean = model.posterior(torch.nn.functional.pad(test, (0, 1))).mean[:, 0]
        errors.append((mean - target(test)).square().mean().sqrt() / target(test).std())
    assert torch.stack(errors).median() < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"train_Yvar": torch.full((24, 2), 0.01, dtype=torch.double)},
        {"likelihood": SourceLikelihood(fixed=0.01)},
        {"covar_module": RBFKernel(batch_shape=torch.Size([2])), "fitter": ONE_START},
        paper_defaults() | {"fitter": ONE_START},
    ],
)
@pytest.mark.filterwarnings("ignore:The other rows contradict")
def test_every_kind_of_model_has_draws_for_each_row_and_output(options):
    X, Y = training_data()
    model = fit(multi_source(X, torch.cat([Y, (2 * Y).exp()], -1), **options))
    correlations = model.source_correlations(X[:5])
    assert correlations.shape[1:] == (5, 2)
    assert (correlations[:, ::2] == 1).all()
    assert (correlations[:, 1::2].abs() < 1).all()
    assert torch.equal(correlations[:, 1], model.source_correlations(X[3:4])[:, 0])


def test_a_fidelity_correlates_better_near_the_target():
    X = torch.rand(40, 3, dtype=torch.double)
    Y = target(X) + 2 * (1 - X[:, 2]) * torch.cos(6.3 * X[:, 1])
    model = fit(LatentVariableGP(X, Y.unsqueeze(-1), fidelity_dim=2, fitter=QUICK, robust=False))
    rows = X[:1].repeat(3, 1)
    rows[:, 2] = torch.tensor([0, 0.9, 1])
    far, near, exact = model.source_correlations(rows).mean(0).flatten()
    assert far < near < exact == 1
