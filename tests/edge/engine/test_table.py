import numpy as np
import pytest

from edge.engine.epochs.table import EpochTable, Readout
from edge.engine.statistics.boundary import boundary
from protocol.plan import Epochs


def filled(rows, scores, powers=None, budget_bytes=10**8, **rules):
    table = EpochTable(rows.shape[1], rows.shape[2], Epochs(**rules), budget_bytes)
    table.set_readout("all", Readout(np.eye(rows.shape[2])[None]))
    for row, score, power in zip(rows, scores, scores if powers is None else powers, strict=True):
        table.add(row, np.ones(len(row), bool), score, power)
    return table


@pytest.mark.parametrize("count", [1, 19, 20, 300])
def test_the_worst_epochs_of_each_channel_are_left_out(count):
    rng = np.random.default_rng(count)
    rows, scores = rng.normal(size=(count, 3, 2)), rng.random((count, 3))
    average = filled(rows, scores).mean("all")
    for channel in range(3):
        kept = rows[np.argsort(scores[:, channel])[: count - count // 20], channel]
        assert average.epochs[channel] == len(kept)
        assert average.mean[channel] == pytest.approx(kept.mean(axis=0), abs=1e-6)
        if count > 1:
            assert average.covariance[channel] == pytest.approx(np.cov(kept.T) / len(kept), abs=1e-6)


def test_pooling_keeps_the_mean_and_an_honest_noise():
    rng = np.random.default_rng(0)
    rows, scores = 3 + rng.normal(size=(1500, 200, 2)), rng.random((1500, 200))
    table = filled(rows, scores, budget_bytes=0, reject_fraction=0)
    table.set_readout("late", Readout(np.eye(2)[None]))
    for average in (table.mean("all"), table.mean("late")):
        assert average.mean == pytest.approx(rows.mean(axis=0), abs=1e-5)
        assert max(average.degrees) < 80
        assert np.mean(average.noise**2) == pytest.approx(2 / 1500, rel=0.04)
    assert set(filled(rows, scores, budget_bytes=0).mean("all").epochs) == {1425}


def test_weighting_beats_the_plain_mean_and_reports_its_true_noise():
    rng = np.random.default_rng(1)
    sizes = rng.choice([1.0, 6.0], (200, 400), p=[0.7, 0.3])
    rows = sizes[:, :, None] * rng.normal(size=(200, 400, 2))
    weighted = filled(rows, sizes, sizes**2, average="weighted", reject_fraction=0).mean("all")
    error = np.sqrt(np.mean(np.abs(weighted.phasor) ** 2))
    assert error < 0.5 * np.sqrt(2 * np.mean(rows.mean(axis=0) ** 2))
    assert np.sqrt(np.mean(weighted.noise**2)) == pytest.approx(error, rel=0.08)


def test_log_rms_rejection_keeps_what_lies_within_k_standard_deviations():
    rng = np.random.default_rng(2)
    rows, powers = rng.normal(size=(400, 1, 2)), rng.lognormal(size=(400, 1))
    kept = np.abs(np.log(powers) - np.log(powers).mean())[:, 0] <= 1.5 * np.log(powers).std()
    average = filled(rows, powers, reject="log_rms", reject_sd=1.5).mean("all")
    assert average.mean[0] == pytest.approx(rows[kept, 0].mean(axis=0), abs=1e-6)


def test_epochs_that_resemble_their_neighbours_raise_the_boundary():
    rng = np.random.default_rng(3)
    white = rng.normal(size=(401, 600, 2))
    average = filled(white[1:] + 0.3 * white[:-1], rng.random((400, 600))).mean("all")
    assert np.mean(average.t_squared > 13.8) > 0.006  # one look at 0.001 would be fooled
    assert np.median(average.boundaries(0.01)) > 1.4 * boundary(380, 379, 2, 0.01)


@pytest.mark.parametrize("dimensions", [2, 6])
def test_noise_crosses_the_boundary_in_fewer_than_alpha_of_runs_but_not_never(dimensions):
    rng, runs, alpha = np.random.default_rng(dimensions), 1500, 0.1
    sums, products, crossed = np.zeros((runs, dimensions)), np.zeros((runs, dimensions, dimensions)), False
    for count in range(1, 400):
        draws = rng.normal(size=(runs, dimensions))
        sums, products = sums + draws, products + draws[:, :, None] * draws[:, None]
        if count > dimensions + 1:
            covariance = (products - sums[:, :, None] * sums[:, None] / count) / (count - 1)
            t_squared = (np.linalg.solve(covariance, sums[:, :, None])[:, :, 0] * sums).sum(axis=1) / count
            crossed |= t_squared > boundary(count, count - 1, dimensions, alpha)
    assert alpha / 10 < np.mean(crossed) <= alpha
