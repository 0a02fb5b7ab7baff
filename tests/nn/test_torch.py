"""`gpuseg.nn` on the CPU. PyTorch is imported late, so that the other tests do not need it."""

import doctest
import re
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

import gpuseg
from support import ROOT, agreement, differences, noisy_logits, optional, python

cvxpy = optional("cvxpy")


@pytest.fixture
def torch():
    import torch

    return torch


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
@pytest.mark.parametrize("grid", [(30, 26), (12, 10, 14)])
@pytest.mark.filterwarnings("ignore:refine changed")
def test_refine_takes_any_float_type_with_or_without_gradients(torch, dtype, grid):
    logits, images, _ = map(torch.tensor, noisy_logits(3, 3, grid))
    logits = logits.to(getattr(torch, dtype)).requires_grad_()
    labels = gpuseg.nn.refine(logits, images.movedim(1, -1), logits=True, channel_axis=-1)
    assert (labels.dtype, labels.shape) == (torch.int64, (3, *grid))
    for found, own, image in zip(labels, logits, images, strict=True):
        assert agreement(found, gpuseg.refine(own, image, logits=True, channel_axis=0)) >= 0.995
    assert gpuseg.nn.refine(logits[:0], logits=True).shape == (0, *grid)


def test_bad_input_is_named(torch):
    logits = torch.tensor(noisy_logits(2, 3, (8, 9))[0])
    for call, words in (
        (lambda: gpuseg.nn.refine(logits[0], logits=True), r"\(N, C, H, W\)"),
        (lambda: gpuseg.nn.refine(logits.numpy()), "must be a tensor"),
        (lambda: gpuseg.nn.refine(logits.long()), "floating-point"),
        (lambda: gpuseg.nn.refine(logits), "logits=True"),
        (lambda: gpuseg.nn.refine(logits, logits[:1], logits=True), "image has shape"),
        (lambda: gpuseg.nn.refine(logits, mask=logits, logits=True), "mask has shape"),
        (lambda: gpuseg.nn.Potts()(logits * torch.nan), "logits contain NaN"),
        (lambda: gpuseg.nn.Potts(-1), "alpha"),
        (lambda: gpuseg.nn.refine(logits, logits, channel_axis=0), "axis of the batch"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_the_gradient_is_that_of_the_smoothed_loss_by_finite_differences(torch):
    """The loss <g, u>, averaged over the perturbation, is a difference of two optimal values."""
    rng, shape = np.random.default_rng(0), (5, 6)
    logits, incoming = rng.standard_normal((2, 3, *shape))
    incoming -= incoming.mean(axis=0)
    step = 2 / abs(incoming).max()
    u, scores = cvxpy.Variable((30, 3), nonneg=True), cvxpy.Parameter((30, 3))
    slopes = cvxpy.vstack([cvxpy.vec(matrix @ u, order="C") for matrix in differences(shape)])
    gain = cvxpy.sum(cvxpy.multiply(scores, u)) - 0.3 * cvxpy.sum(cvxpy.norm(slopes, 2, axis=0))
    problem = cvxpy.Problem(cvxpy.Maximize(gain), [cvxpy.sum(u, axis=1) == 1])

    def best(z):
        scores.value = z.reshape(3, -1).T
        return problem.solve(cvxpy.CLARABEL)

    def smoothed(z):
        return (best(z) - best(z - step * incoming)) / step

    given = torch.tensor(logits[None], requires_grad=True)
    layer = gpuseg.nn.Potts(0.3, tol=1e-6, max_num_iter=50000)
    layer(given).backward(torch.tensor(incoming[None]))
    for direction in rng.standard_normal((5, *logits.shape)):
        wanted = (smoothed(logits + 1e-3 * direction) - smoothed(logits - 1e-3 * direction)) / 2e-3
        assert (given.grad[0].numpy() * direction).sum() == pytest.approx(
            wanted, abs=0.05, rel=0.01
        )
    assert given.grad.norm() > 3


def test_the_layer_keeps_two_tensors_and_passes_on_masks_and_overflows(torch):
    logits = torch.tensor(noisy_logits(3, 3, (12, 10))[0])
    logits[:, 2, 0] = -torch.inf
    mask, saved = torch.arange(10).expand(12, 10) > 2, []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        memberships = gpuseg.nn.Potts()(logits.requires_grad_(), mask)
    assert [tensor.shape for tensor in saved] == [logits.shape] * 2
    assert torch.allclose(memberships.sum(1), mask.float(), atol=1e-3)
    incoming = memberships.detach() * torch.tensor([1, 0, torch.inf]).view(3, 1, 1, 1)
    memberships.backward(incoming)
    assert logits.grad[0].any() and not logits.grad[0][:, ~mask].any() and not logits.grad[1].any()
    assert not logits.grad[2].isfinite().any()
    first, logits.grad, reused = logits.grad[0].clone(), None, mask.clone()
    memberships = gpuseg.nn.Potts()(logits, reused)
    reused[:6] = False
    memberships.backward(incoming)
    assert torch.equal(logits.grad[0], first)
    pair = logits.detach()[:, :2].half()
    foreground = gpuseg.nn.Potts()(pair[:, 1:] - pair[:, :1])
    assert foreground.dtype == torch.half
    assert (foreground - gpuseg.nn.Potts()(pair)[:, 1:]).abs().mean() < 0.01


@pytest.mark.filterwarnings("ignore:refine changed")
def test_the_transform_takes_the_spacing_and_keeps_the_metadata(torch):
    from monai.data import MetaTensor

    logits, images, _ = (torch.tensor(part[0]) for part in noisy_logits(1, 3, (20, 18, 8)))
    affine = torch.tensor([[0, 1.0, 0, 3], [-1, 0, 0, 4], [0, 0, 5, 5], [0, 0, 0, 1]]).double()
    item = {"pred": MetaTensor(logits, affine, {"name": "a"}), "image": MetaTensor(images, affine)}
    transform = gpuseg.nn.Refined(["pred", "absent"], "image", allow_missing_keys=True, logits=True)
    alone = gpuseg.refine(logits, images, logits=True, spacing=(1, 1, 5), channel_axis=0)
    out = transform(item)["pred"]
    assert torch.equal(out.affine, affine) and out.meta["name"] == "a" and len(item["pred"]) == 3
    for labels in (out, transform(item | {"pred": logits})["pred"]):
        assert agreement(labels, alone.labels[None]) >= 0.998
    with pytest.raises(ValueError, match="different affines"):
        transform(item | {"image": MetaTensor(images, 2 * affine)})
    with pytest.raises(TypeError, match="alhpa"):
        gpuseg.nn.Refined("pred", alhpa=1)


@pytest.mark.filterwarnings("ignore:refine changed")
def test_cupy_works_on_the_device_and_stream_of_pytorch(torch, gpu, cupy, monkeypatch):
    from gpuseg.nn import tensors

    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=555))
    chosen = []
    monkeypatch.setattr(torch.cuda, "device", lambda own: nullcontext(chosen.append(own.index)))
    gpu.forget()
    with tensors._on_stream(torch.device("cuda", 1)):
        assert chosen == [1]
        gpuseg.refine(
            cupy.asarray(noisy_logits(1, 3, (9, 30))[0][0]), alpha=0, logits=True, spacing=(1, 1)
        )
    assert (gpu.places, gpu.device, cupy.cuda.get_current_stream().ptr) == ({(1, 555)}, 0, 0)


def test_the_examples_of_the_manual_and_the_docstrings():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/pytorch.md").read_text(), re.S):
        exec(code, names)
    assert names["accuracy"] > 0.88 and names["labels"].shape == (8, 48, 48)
    for name in gpuseg.nn.__all__:
        test = doctest.DocTestParser().get_doctest(
            getattr(gpuseg.nn, name).__doc__, {}, name, None, 0
        )
        outcome = doctest.DocTestRunner().run(test)
        assert outcome.attempted and not outcome.failed


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["torch", "monai"])
def test_the_import_error_names_the_extra(extra):
    done = python(f"import sys; sys.modules['{extra}'] = None; from gpuseg.nn import Refined")
    assert f"gpuseg[{extra}]" in done.stderr.splitlines()[-1]


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_network(torch):
    x = torch.tensor(noisy_logits(2, 3, (16, 14))[0])
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 3, 1), gpuseg.nn.Potts(alpha=0.1))
    out = torch.compile(network, backend="aot_eager")(x)
    out[:, 0].sum().backward()
    assert (out - network(x)).abs().mean() < 0.01 and network[0].weight.grad.any()


def test_logits_with_their_axes_in_another_order(torch):
    volume, pictures = noisy_logits(1, 3, (24, 30, 28))[0][0], noisy_logits(2, 3, (40, 36))[0]
    for x, words in ((volume, "no batch axis"), (np.moveaxis(pictures, 1, -1), "classes last")):
        with pytest.raises((ValueError, UserWarning), match=words):
            gpuseg.nn.refine(torch.tensor(x), logits=True)
    assert gpuseg.nn.refine(torch.tensor(noisy_logits(1, 12, (40, 36))[0]), logits=True).any()


def test_weak_items_beside_a_strong_one(torch):
    logits = torch.tensor(noisy_logits(4, 3, (24, 20))[0])
    logits[1:] *= 1e-3
    alone, together = gpuseg.nn.Potts()(logits[1:]), gpuseg.nn.Potts()(logits)[1:]
    assert agreement(alone.argmax(1), together.argmax(1)) > 0.98


def test_the_doctor_tries_a_tensor(torch, monkeypatch):
    from gpuseg.nn import diagnosis

    assert diagnosis.tried(torch.device("cpu")) == ("a tensor on cpu agrees", True)
    monkeypatch.setattr(diagnosis, "Potts", None)
    assert not diagnosis.tried(torch.device("cpu"))[1]
