"""Each kernel round the iteration against the NumPy code that defines it."""

from dataclasses import replace

import numpy as np
import pytest

import gpuseg
import simulated_gpu
from gpuseg.api.pipeline import costs_of as costs_of_model
from gpuseg.base.arrays import to_host
from gpuseg.cli import gpu_check
from gpuseg.energy import solving
from gpuseg.energy.constraints import Constraints
from gpuseg.energy.costs import Boundaries
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest
from gpuseg.models.classifier import fit as classifier
from gpuseg.models.network import cuda as network
from gpuseg.potts import coarse, steps
from gpuseg.potts.backends import cuda
from gpuseg.potts.backends.cuda import packing
from gpuseg.potts.backends.plain import Plain
from gpuseg.potts.problem import Problem
from gpuseg.presets.brain.demons import Demons, Moving, Round
from phantoms import rock
from support import agreement, blobs, nested, random_problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPES = [(131, 142), (27, 22, 25)]


@pytest.fixture(autouse=True)
def _in_slabs_and_shuffled(cupy, monkeypatch):
    monkeypatch.setattr(packing, "SLAB_ENTRIES", 9000)
    if gpu := simulated_gpu.started()[1]:
        gpu.order = "shuffled"


def costs_of(call, monkeypatch):
    """Return the `Costs` that a call solves."""
    seen, label = [], solving.label
    monkeypatch.setattr(solving, "label", lambda *given: seen.append(given[0]) or label(*given))
    call()
    return seen[0]


def assert_same_energy(costs, cupy, atol=2e-3, forbidden=None):
    inside = np.ones(costs.scene.shape, bool) if costs.scene.inside is None else costs.scene.inside
    outcomes = []
    for xp in (np, cupy):
        problem = costs.on(xp).under(Constraints(forbidden=forbidden or {})).problem()
        dense = np.full((problem.num_labels, *problem.shape), np.inf)
        for rows in problem.slabs(9000):
            some, labels = problem.given(rows)
            dense[labels, rows] = to_host(some)
        excess = np.minimum(dense[:, inside] - dense[:, inside].min(axis=0), problem.reach)
        outcomes.append((excess, np.broadcast_to(to_host(problem.alpha), inside.shape)[inside]))
    assert np.ptp(outcomes[0][0]) > 0.5
    np.testing.assert_allclose(outcomes[1][0], outcomes[0][0], atol=atol)
    np.testing.assert_allclose(outcomes[1][1], outcomes[0][1], rtol=1e-3)


def scan(shape, channels):
    image, truth = nested(shape, noise=25)
    image = np.stack([image, 500 - image, image**2][:channels]) * np.linspace(0.9, 1.1, shape[-1])
    mask = np.random.default_rng(0).random(shape) > 0.05
    given = {
        "mask": mask,
        "spacing": (1, 1.5, 2)[: len(shape)],
        "channel_axis": 0,
        "backend": "cpu",
    }
    return np.where(mask, image, np.nan).astype(np.float32), truth, given


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_intensities_with_bias_field_edges_priors_seeds_and_bans(
    cupy, monkeypatch, shape, channels
):
    image, truth, given = scan(shape, channels)
    rng = np.random.default_rng(1)
    priors = np.equal.outer([1, 2, 3], truth) + rng.random((3, *shape))
    given |= {
        "priors": priors,
        "seeds": (truth == 2) * (rng.random(shape) < 0.02) * 2,
        "bias": True,
    }
    costs = costs_of(lambda: gpuseg.segment(image, 3, **given), monkeypatch)
    assert_same_energy(costs, cupy, forbidden={k: rng.random(shape) < 0.1 for k in (2, 0)})


@pytest.mark.parametrize(("channels", "connected"), [(1, False), (1, [3]), (3, False), (3, [3])])
@pytest.mark.parametrize("shape", [(420, 390), SHAPES[1]])
def test_strokes(cupy, monkeypatch, shape, channels, connected):
    image, truth, given = scan(shape, channels)
    seeds = truth * (np.indices(shape)[0] == shape[0] // 3)
    given |= {"seeds": seeds, "connected": connected, "bias": not connected}
    costs = costs_of(lambda: gpuseg.segment(image, **given), monkeypatch)
    assert_same_energy(costs, cupy, atol=0.1 if channels == 1 else 2e-3)  # a step of the table


@pytest.mark.parametrize("kind", ["logits", "halves", "foreground", "one logit", "large"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_network_with_its_corrections(cupy, monkeypatch, shape, kind):
    image, truth, given = scan(shape, 1)
    noisy = truth + 0.25 * np.random.default_rng(2).standard_normal(shape)
    logits = -6 * np.square(np.subtract.outer([1, 2, 3, 9], noisy), dtype=np.float32)
    shares = np.exp(logits) / np.exp(logits).sum(axis=0)
    maps = {"logits": logits, "foreground": shares[0], "one logit": logits[0] - logits[1]}
    if kind == "large":
        monkeypatch.setattr(network, "RESIDENT_BYTES", 0)
    image[0, 5:9, 5:9] = np.inf
    maps, given["logits"] = maps.get(kind, shares.astype(np.float16)), "logit" in kind
    costs = costs_of(lambda: gpuseg.refine(maps, image, **given), monkeypatch)
    assert_same_energy(costs, cupy)
    on_host, on_gpu = (costs.on(xp).data for xp in (np, cupy))
    np.testing.assert_array_equal(on_gpu.classes.get(), on_host.likeliest)
    assert max(abs(field).max() for _, field in on_host.corrections.values()) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "strokes"), [(1, False), (3, False), (1, True)])
@pytest.mark.parametrize("shape", SHAPES)
def test_fractions_and_tallies(cupy, shape, channels, strokes):
    image, truth, given = scan(shape, channels)
    given |= {"fractions": True, "bias": not strokes, "alpha": 0}
    if strokes:
        given |= {"seeds": np.maximum(truth, 2) * (np.indices(shape)[0] == shape[0] // 3)}
    ours, theirs, again = (
        gpuseg.segment(image, None if strokes else 3, **given | {"backend": name})
        for name in ("cuda", "cpu", "cuda")
    )
    assert agreement(ours, theirs.labels) > 0.9995
    assert np.quantile(abs(ours.fractions - theirs.fractions), 0.99) < 2e-3
    for row in ours.table():
        own = ours.labels == row["index"]
        assert row["voxels"] == own.sum()
    np.testing.assert_allclose(ours._record.means, theirs._record.means, rtol=2e-3)
    assert (ours.table(), ours.energy) == (again.table(), again.energy)


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", ">i2", "g"]
)
def test_every_type_is_read_as_it_is(cupy, dtype):
    rng, kind = np.random.default_rng(3), np.dtype(dtype)
    if kind.kind == "f":
        values = rng.choice([-1, 1], (2, 9, 8)) * 10 ** rng.uniform(-7.5, 4.5, (2, 9, 8))
    else:
        values = np.frombuffer(rng.bytes(144 * kind.itemsize), kind).reshape(2, 9, 8)
    values = (values.view("u1") > 127 if dtype == "?" else values).astype(kind)
    classes = np.arange(72, dtype=np.uint8).reshape(9, 8)
    tally = solving.count("cuda", classes, values, 72)
    np.testing.assert_array_equal(tally.sums.T, values.astype(float).reshape(2, -1))


@pytest.mark.parametrize("shape", [(23, 37), (9, 14, 11), (1, 13, 12)])
def test_the_coarse_start(cupy, shape):
    costs, given = random_problem(0, shape, 5)
    problem, scheme = Problem(shape, 5, lambda rows: 4 * costs[:, rows], **given), steps.Scheme()
    fine, wanted = cuda.Cuda(problem, scheme), coarse.coarsen(problem)
    small, everything = fine.coarsened(), slice(0, wanted.shape[0])
    np.testing.assert_allclose(small.costs(everything).get(), wanted.costs(everything), rtol=1e-5)
    np.testing.assert_allclose(small.alpha.get(), wanted.alpha, rtol=1e-5)
    np.testing.assert_array_equal(small.mask.get(), wanted.mask)

    rates = steps.step_sizes(problem, 0.3, 0.75, scheme)
    solved = cuda.Cuda(small, scheme)
    solved.iterate(9, rates)
    fine.restart(solved)
    given = cuda.Cuda(problem, scheme, coarse.refine(wanted, _on_host(solved.state()), shape))
    for running in (fine, given):
        running.iterate(2, rates)
    for ours, theirs in zip(fine.state(), given.state(), strict=True):
        np.testing.assert_allclose(ours.get(), theirs.get(), atol=1e-5)


def _on_host(state):
    return type(state)(*map(to_host, state))


def test_more_labels_in_a_tile_than_wait_in_shared_memory(cupy):
    costs, given = random_problem(0, (10, 9, 12), 40)
    problem = Problem((10, 9, 12), 40, lambda rows: costs[:, rows] / 9, **given)
    for scheme in (steps.Scheme(), steps.Scheme(source=True)):
        ours, plain = cuda.Cuda(problem, scheme), Plain(problem, scheme)
        for running in (ours, plain):
            running.iterate(12, steps.step_sizes(problem, 0.3, 0.75, scheme))
        assert len(ours.u) > 30 * ours.tiling.count
        np.testing.assert_allclose(ours.state().u.get(), plain.u, atol=1e-5)
        np.testing.assert_allclose(ours.state().q.get(), plain.q, atol=1e-5)


def test_a_long_solve_goes_on_in_floats_with_flows_that_stay_feasible(cupy):
    costs = np.subtract.outer([1, 2, 3], blobs((30, 31), noise=0.7)[0]) ** 2
    problem = Problem((30, 31), 3, lambda rows: costs[:, rows], 0.6, (1.0, 1.0))
    scheme = steps.Scheme(int16=True)
    running, kinds = cuda.Cuda(problem, scheme), []
    for _ in range(2):
        running.iterate(150, steps.step_sizes(problem, 0.3, 0.75, scheme))
        kinds.append(running.u.dtype)
        assert 0.5999 < np.linalg.norm(running.state().q.get(), axis=0).max() <= 0.6 + 1e-6
    energy, _, bound = running.measure()
    assert kinds == [np.int16, np.float32] and 0 < energy - bound < 2e-4 * energy


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_costs_that_are_not_finite_are_refused_only_in_the_mask(cupy, bad):
    costs, mask = np.random.default_rng(0).random((3, 70, 60)), np.ones((70, 60), bool)
    costs[1, 50, 7], mask[50, 7] = bad, False
    assert gpuseg.solve(costs, 0.1, mask=mask, backend="cuda").converged
    with pytest.raises(ValueError, match="NaN or infinity"):
        gpuseg.solve(costs, 0.1, backend="cuda")


def test_a_part_of_a_classifiers_costs_is_uploaded(cupy):
    image, truth = rock((60, 50))
    model = gpuseg.train([(image, truth)])._fitted
    scene, box = Scene(image[None], None, (1.0, 1.0)), (slice(7, 40), slice(3, 50))
    costs = costs_of_model(model, scene, ClassRequest([1, 2, 3]), Boundaries(0.5, "euclidean", 1.0))
    whole, part = costs.on(np).problem(), costs.cropped(box).on(cupy).problem()
    np.testing.assert_array_equal(part.alpha.get(), whole.alpha[box])
    np.testing.assert_array_equal(part.costs(slice(0, 33)).get(), whole.costs(box[0])[..., 3:])


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_noisy_intensities_whole_and_in_a_box(cupy, monkeypatch, shape, channels):
    image, _, given = scan(shape, channels)
    for channel, seed in zip(image, range(channels), strict=True):
        channel += np.random.default_rng(seed).normal(0, 1.0 * np.nanstd(channel), shape)
    costs = costs_of(lambda: gpuseg.segment(image, 3, **given, max_num_iter=1), monkeypatch)
    assert costs.data.averaging.rate > 0.1
    assert_same_energy(costs, cupy)
    assert_same_energy(costs.cropped(tuple(slice(3, size - 2) for size in shape)), cupy)


@pytest.mark.parametrize(("channels", "is_masked"), [(1, False), (3, True)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_classifiers_filters_and_prediction(gpu, cupy, monkeypatch, shape, channels, is_masked):
    monkeypatch.setattr(classifier, "SETTINGS", replace(classifier.SETTINGS, nodes=5000))
    image, truth, given = scan(shape, channels)
    image, mask = np.nan_to_num(image, nan=200), given["mask"] if is_masked else None
    model = gpuseg.train([(image, truth)], channel_axis=0)._fitted
    assert max(model.filters.factors) > 1
    scene, request = Scene(image, mask, model.filters.spacing), ClassRequest([1, 2, 3])
    terms = [model.data_term(scene, request) for _ in range(2)]
    wanted = terms[0].ready(scene, 0.5).costs(scene, slice(0, shape[0]), np.inf)
    found = terms[1].on_gpu(scene.on(cupy), 0.5).costs(scene, slice(0, shape[0]), np.inf).get()
    assert gpu.launches["classify"] == 1 and np.ptp(wanted) > 2
    inside = np.ones(shape, bool) if mask is None else mask
    np.testing.assert_allclose(found[:, inside], wanted[:, inside], atol=0.01)
    np.testing.assert_allclose(terms[1].sample(), terms[0].sample(), atol=0.01)


@pytest.mark.parametrize(
    ("dtype", "strides", "fineness", "local"), [("f8", (1, 1, 1), 1, None), ("f4", (2, 3, 1), 2, 6)]
)
def test_the_demons(gpu, dtype, strides, fineness, local):
    truth = nested((22, 25, 19))[1].astype(np.uint8)
    lines = [
        2.0 * (np.arange(0, size + n - 1, n) - (size - 1) / 2) + 0.13
        for size, n in zip(truth.shape, strides, strict=True)
    ]
    start, known = np.array(np.meshgrid(*lines, indexing="ij"), dtype), np.ones(truth.shape, bool)
    known[:3], moving = False, Moving(80 * truth, 1 / 240, 2.0, fineness)
    demons = Demons(start, known, np.full(3, 2.0), strides, moving, composes=bool(local))
    given = start, np.roll(truth, 2, axis=1) / 3, Round(2, 4, 1.5, local)
    wanted, found = demons.run(*given), replace(demons, backend="cuda").run(*given)
    assert gpu.launches["move_nodes"] == 2 and abs(wanted - start).max() > 1
    np.testing.assert_allclose(found, wanted, atol=1e-9 if dtype == "f8" else 1e-3)


@pytest.mark.parametrize(("shape", "count"), [((37, 9, 11), 3), ((70, 21), 12)])
def test_without_room_for_a_second_state_the_iterates_are_the_same(cupy, monkeypatch, shape, count):
    costs, given = random_problem(0, shape, count)
    costs[1:, :9] += 99  # tiles that are left alone
    problem = Problem(shape, count, lambda rows: costs[:, rows], **given)
    scheme = steps.Scheme(int16=True)
    roomy, cramped = (cuda.Cuda(problem, scheme) for _ in range(2))

    def refuse():
        raise cupy.cuda.memory.OutOfMemoryError(1, 0)

    cramped._second_state = refuse
    for running in (roomy, cramped):
        running.iterate(5, steps.step_sizes(problem, 0.3, 0.75, scheme))
    assert cramped.is_cramped and not roomy.is_cramped and roomy.q.get().any()
    np.testing.assert_array_equal(cramped.u.get(), roomy.u.get())
    np.testing.assert_array_equal(cramped.q.get(), roomy.q.get())


@pytest.mark.slow
def test_the_atlas_is_looked_up_as_on_the_host(gpu):
    found, wanted = map(gpu_check._candidates, ("cuda", "cpu"))
    assert gpu.launches["find_candidates"] == 1 and len(np.unique(wanted[:, 1])) > 80
    assert (found == wanted).all(axis=1).mean() > 0.9995  # rounding may tip a nearest voxel
