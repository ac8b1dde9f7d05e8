"""The small version of each study. Its counts are too low to judge a rate by, so it checks what must never fail."""

import json

import pytest

from edge.cli.main import main
from edge.studies import validation
from edge.studies.validation import protocols, transient
from edge.studies.validation.runs import on_epochs, on_samples
from edge.studies.validation.study import Figure, tabulate
from edge.studies.validation.synthetic_epochs import draw_epochs
from hal.simulated import Schedule, draw_head, make_head, vary


def quick(name, data_dir=None):
    cases = validation.cases(validation.STUDIES[name], 7, True, None, data_dir)
    ((_, rows),) = validation.validate({name: cases}, 1, lambda _: None)
    assert rows
    return rows


@pytest.mark.parametrize("name", ["artifact-alone", "transient-artifact-alone"])
def test_artifact_alone_is_never_detected(name):
    flags = [row for row in quick(name) if "ever detected" in row.label]
    assert len(flags) >= 3
    assert not any(row.value for row in flags)


@pytest.mark.parametrize("name", ["noise", "noise-under-a-fit", "noise-real"])
def test_noise_fools_repeated_p_values_and_not_the_sequential_test(name, request):
    rows = quick(name, request.getfixturevalue("shared_data") if "real" in name else None)
    assert max(row.value for row in rows if "significant" in row.label) <= 0.03
    assert min(row.value for row in rows if "significant" not in row.label) > 0.15


@pytest.mark.parametrize("name", ["ffr", "assr"])
def test_auto_is_closer_to_the_truth_than_interpolation(name):
    errors = {row.method: row.value for row in quick(name) if row.label == "error (nV)"}
    assert 3 * errors["auto"] < errors["interpolate"]


@pytest.mark.parametrize("name", ["abr", "acc-8", "acfr-8"])
def test_a_clear_response_is_detected_and_measured_within_the_studys_targets(name, monkeypatch):
    """A quick study has too few trials for a usual response, so its listeners get large ones."""

    def clear_responder(*arguments, **options):
        return vary(draw_head(*arguments, **options), abr_uv=4.0, acc_uv=40.0, acfr_uv=2.0)

    monkeypatch.setattr(transient, "draw_head", clear_responder)
    rows = [row for row in quick(name) if row.method == "auto"]
    assert [row.value for row in rows if row.label == "detected"] == [1]
    assert {row.met for row in rows} - {None} == {True}, rows


def test_a_usual_eassr_is_significant_within_the_studys_target():
    (row,) = quick("speed-of-detection")
    assert 8 < row.value <= row.at_most == 45  # no flag rises within the first 8 epochs


@pytest.mark.parametrize("name", ["blanking", "sixteen-phases", "meegkit", "published-peaks", "real-blinks"])
def test_a_study_that_needs_no_counts_meets_its_targets(name, request):
    rows = quick(
        name, request.getfixturevalue("shared_data") if name in ("published-peaks", "real-blinks") else None
    )
    assert {row.met for row in rows} - {None} == {True}


@pytest.mark.parametrize("plan", [protocols.assr((40,)), protocols.ffr((233,))], ids=["assr", "ffr"])
def test_drawn_epochs_have_the_noise_of_simulated_samples(plan):
    head, plan = make_head(blinks_per_min=0, muscle_per_min=0, drift=0), protocols.with_method(plan, "none")
    drawn = on_epochs(plan, *draw_epochs(head, plan, 60, 0), look_every=60).results.estimates
    sampled = on_samples(head, plan, Schedule(60), 262_144, 0).results.estimates
    for ours, theirs in zip(drawn, sampled, strict=True):
        assert ours.noise_uv == pytest.approx(theirs.noise_uv, rel=0.3)
        assert ours.amplitude_uv == pytest.approx(theirs.amplitude_uv, abs=5 * theirs.noise_uv)


def test_a_target_binds_the_first_method_and_intervals_are_exact():
    figure = Figure("false alarms", "share", at_most=0.01)
    ours, other = tabulate("study", [*(figure(index < 2) for index in range(100)), figure(1, "other")])
    assert (ours.value, ours.met, other.met) == (0.02, False, None)
    assert ours.interval == pytest.approx((0.00243, 0.07038), abs=1e-5)  # Clopper and Pearson's


def test_the_command_prints_rows_and_names_what_it_skipped(capsys):
    assert main(["validate", "meegkit", "published-peaks", "--quick", "--jobs", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert ([row["met"] for row in printed["rows"]], printed["skipped"]) == ([True], ["published-peaks"])
    assert main(["validate", "nosie"]) == 2
    assert "noise" in capsys.readouterr().err
