"""That the benchmarks measure what they say. No test depends on how fast the machine is."""

import json

import numpy as np

from edge.cli.main import main
from edge.studies.bench import files, live, peers, workload
from edge.studies.bench.workload import Measurement


def test_every_part_of_the_default_bench_reports(capsys):
    main(["bench", "--seconds", "5", "--json"])
    printed = json.loads(capsys.readouterr().out)
    for name in workload.PLANS:
        figures = {
            figure["label"]: figure["value"] for figure in printed["figures"] if figure["workload"] == name
        }
        assert figures["samples lost"] == 0
        assert 9 < figures["the signal's fixed delay"] <= 10
        assert 0 < figures["service time, median"] <= figures["service time, p99.9"]
        assert figures["evokd"] > 0


def test_a_box_that_loses_samples_or_has_no_time_to_spare_is_too_slow():
    def verdict(share, lost):
        values = {"daemon's share of one core": share, "samples lost": lost}
        return live.keeps_up(
            [Measurement(workload="", label=label, value=value, unit="") for label, value in values.items()]
        )

    assert (verdict(30, 0), verdict(80, 0), verdict(30, 1), live.keeps_up([])) == (True, False, False, None)


def test_analyze_is_measured_on_a_real_file_beside_mne():
    figures = {figure.label: figure.value for figure in files.measure("900 pps eASSR", 2, lambda _: None)}
    assert figures["MNE and scipy's CPU time over analyze's"] > 0
    assert figures["analyze, peak memory"] > 50


def test_the_bare_pass_does_its_work():
    samples = np.random.default_rng(0).integers(-999, 999, (1024, 8), dtype=np.int32)
    by_lag, template, boxes = np.zeros((256, 8)), np.ones((256, 8)), np.zeros((64, 8))
    peers._bare_pass(samples, 0, by_lag, template, boxes)
    assert np.array_equal(by_lag, samples.reshape(4, 256, 8).sum(axis=0))
    assert np.array_equal(boxes, samples.reshape(64, 16, 8).sum(axis=1) - 16)
