import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import AppendFeatures
from gpytorch import kernels, likelihoods, means

from gpsample_torch.interop import from_gpytorch
from gpsample_torch.validation import implied_covariance

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, warp=lambda x: x):
        super().__init__(x, y, likelihood)
        self.mean_module, self.warp = means.LinearMean(2), warp
        self.covar_module = kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2))

    def forward(self, x):
        x = self.warp(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def data(*batch):
    x = 10 * torch.rand(*batch, 15, 2, dtype=torch.float64) + 3
    return x, 40 * x.sin().sum(-1, keepdim=True) - 100


def assert_same_law(prior, normal):
    torch.testing.assert_close(prior.mean, normal.mean, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(implied_covariance(prior), normal.covariance_matrix.detach(), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("fixed", [False, True])
def test_an_exact_gp(fixed):
    (x, y), new = data(), data()[0][:6]
    noise = 0.1 + torch.rand(15, dtype=torch.float64)
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(noise, True) if fixed else likelihoods.GaussianLikelihood()
    model = Model(x, y[:, 0], likelihood).double()
    prior = from_gpytorch(model, method="cholesky").prepare(new)
    assert model.training
    assert_same_law(prior, model.eval()(new))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_single_task_gp_with_its_transforms(batch, training):
    (x, y), new = data(*batch), data()[0][:6].requires_grad_()
    variances = {"train_Yvar": torch.full_like(y, 9.0)} if batch else {}
    model = SingleTaskGP(x, y, input_transform=Normalize(2, batch_shape=torch.Size(batch)), **variances).train(training)
    prior, normal = from_gpytorch(model).prepare(new), model.posterior(new).distribution
    assert_same_law(prior, normal)
    torch.testing.assert_close(*(torch.autograd.grad(law.mean.sum(), new) for law in (prior, normal)))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda x, y: torch.nn.Linear(2, 1), "Linear, which is no ExactGP"),
        (lambda x, y: SingleTaskGP(x, -y, outcome_transform=Log()), "the outcome transform Log"),
        (lambda x, y: SingleTaskGP(x, y.expand(-1, 2)), "a model of 2 outputs"),
        (lambda x, y: SingleTaskGP(x, y, input_transform=AppendFeatures(x[:2, :1])), "input transform AppendFeatures"),
        (lambda x, y: Model(x, y[:, 0], likelihoods.GaussianLikelihood(), torch.sin).double(), "whose forward does"),
        (lambda x, y: Model(x, y, likelihoods.MultitaskGaussianLikelihood(1)), "MultitaskGaussianLikelihood"),
        (lambda x, y: Model(None, None, likelihoods.GaussianLikelihood()), "without exactly one tensor"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(build, name):
    with pytest.raises(ValueError, match=name):
        from_gpytorch(build(*data()))
