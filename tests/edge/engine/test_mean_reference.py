"""Average and linked references, held against MNE's, with the channels and faults that a real cap brings."""

import mne
import numpy as np
import pytest

import edge
from edge.cli.main import main
from edge.engine.input.channels import resolve
from edge.signal_check.checker import SignalChecker
from hal.simulated import Truth, make_head
from hal.stimulator.monitor.channels import MonitoredChannels
from protocol.errors import InputError
from protocol.plan import Montage, Plan
from protocol.plan.montage import is_on_scalp
from tests.edge.engine.recordings import assr, cut, plan_of, record, run
from tests.edge.recordings import labs

RATE_HZ, EPOCHS, EPOCH_SAMPLES, FIRST_SAMPLE = 1000, 16, 300, 200
SCALP = ("Cz", "Fz", "C3", "C4", "Pz", "Oz", "T7", "P7", "M1", "M2")
NAMES = (*SCALP, "VEOG", "EXG3")
LINKED = ["M1", "M2"]
STARTS_S = (FIRST_SAMPLE + EPOCH_SAMPLES * np.arange(EPOCHS)) / RATE_HZ
SECONDS = 5.2


def cap_uv():
    """(channels, samples): a steady state that is largest at the vertex, with offsets, and loud spare inputs."""
    pattern = [3, 3, 2, 2, 1, 0, 0.5, 0, -1, -1.5, 40, -60]
    tone_uv = labs.tones(SECONDS, STARTS_S, 0.25, rate_hz=RATE_HZ)[0]
    noise_uv = labs.noise(SECONDS, len(NAMES), uv=3, seed=1, rate_hz=RATE_HZ)
    return np.outer(pattern, tone_uv) + noise_uv + 50 * np.arange(len(NAMES))[:, None]


def block_of(values_uv, names=NAMES):
    return labs.block(values_uv, labs.status(values_uv, STARTS_S, rate_hz=RATE_HZ), names, RATE_HZ)


def tone_plan(**montage):
    return Plan.model_validate(labs.plan(labs.TONE, montage=montage))


def analysed(values_uv, names=NAMES, **montage):
    return run(tone_plan(**montage), block_of(values_uv, names), signal=True)


def by_mne(values_uv, reference, bads=()):
    """(scalp channels, samples)."""
    info = mne.create_info(list(NAMES), RATE_HZ, ["eeg"] * len(SCALP) + ["eog", "misc"])
    info["bads"] = list(bads)
    raw = mne.io.RawArray(values_uv.copy(), info, verbose="error")
    return raw.set_eeg_reference(reference, verbose="error").get_data()[: len(SCALP)]


def phasors_uv(done, names):
    return [labs.phasor_uv(done.estimate(channel=name)) for name in names]


@pytest.mark.parametrize("reference", ["average", LINKED])
def test_estimates_and_the_cleaned_signal_are_those_of_mne_s_reference(reference):
    ours, theirs = analysed(cap_uv(), reference=reference), analysed(by_mne(cap_uv(), reference), SCALP)
    assert phasors_uv(ours, SCALP) == pytest.approx(phasors_uv(theirs, SCALP), abs=2e-3)
    np.testing.assert_allclose(ours.signal_uv[:, : len(SCALP)], theirs.signal_uv, atol=0.02)
    left_out = ours.warnings.get("left_out_of_reference", "").partition(":")[0]
    assert left_out == ("VEOG, EXG3" if reference == "average" else "")


def test_the_cleaned_signal_is_referenced_across_pulses_too():
    plan = plan_of(assr(500), artifact={"method": "interpolate"}, montage={})
    block = record(make_head("short", 8), plan, 1, 16_384)
    plain_uv = run(plan, block, signal=True).signal_uv
    averaged = plan.model_copy(update={"montage": Montage(reference="average")})
    expected_uv = plain_uv - plain_uv.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(run(averaged, block, signal=True).signal_uv, expected_uv, atol=0.02)


@pytest.mark.parametrize(("reference", "channels"), [("average", None), (LINKED, ["Cz", "M1", "M2"])])
def test_pooling_does_not_cancel_the_response(reference, channels):
    done = analysed(cap_uv(), reference=reference, channels=channels)
    (condition,) = done.results.conditions
    assert condition.detected
    assert condition.amplitude_uv == pytest.approx(done.estimate(channel="Cz").amplitude_uv, rel=0.15)


@pytest.mark.parametrize("fault_uv", [7.0, np.nan])
@pytest.mark.parametrize(
    ("reference", "dead", "left"), [("average", "P7", "average"), (LINKED, "M1", ["M2"])]
)
def test_a_dead_channel_costs_two_epochs_and_is_then_as_good_as_left_out(reference, dead, left, fault_uv):
    values_uv = cap_uv()
    expected_uv = by_mne(values_uv, left, bads=[dead])
    expected_uv[:, : FIRST_SAMPLE + 2 * EPOCH_SAMPLES - 20] = np.nan
    values_uv[NAMES.index(dead)] = fault_uv
    ours, theirs = analysed(values_uv, reference=reference), analysed(expected_uv[:2], SCALP[:2])
    assert ours.estimate(channel="Cz").epochs == EPOCHS - 2
    assert phasors_uv(ours, SCALP[:2]) == pytest.approx(phasors_uv(theirs, SCALP[:2]), abs=2e-3)
    assert not any(ours.estimate(channel=name).epochs for name in {dead, *left} & set(SCALP))
    assert ours.warnings["left_out_of_reference"].startswith(f"{dead} was flat, clipping or NaN")
    late_uv = ours.signal_uv[2000:, :2] - theirs.signal_uv[2000:]
    assert np.abs(late_uv).max() < 0.02


def test_a_knock_costs_its_epoch_everywhere_and_changes_no_reference():
    values_uv = cap_uv()
    values_uv[NAMES.index("T7"), FIRST_SAMPLE + 100] = np.nan
    values_uv[:, FIRST_SAMPLE + 5 * EPOCH_SAMPLES : FIRST_SAMPLE + 9 * EPOCH_SAMPLES - 20] = np.nan
    done = analysed(values_uv[: len(SCALP)], SCALP, reference="average")
    assert {each.epochs for each in done.results.estimates} == {EPOCHS - 5}
    assert "left_out_of_reference" not in done.warnings
    assert "reaches every channel" in done.warnings["not_a_number"]


def test_the_reference_never_changes_once_an_epoch_is_kept():
    values_uv = cap_uv()
    values_uv[NAMES.index("T7"), 1410:3150] = np.nan
    done = analysed(values_uv, reference="average")
    assert "leave T7 out of the montage" in done.warnings["not_a_number"]
    values_uv[:, 1410:3150] = np.nan
    expected = analysed(by_mne(values_uv, "average"), SCALP)
    assert done.estimate(channel="T7").epochs == done.estimate(channel="Cz").epochs == EPOCHS - 6
    assert phasors_uv(done, SCALP) == pytest.approx(phasors_uv(expected, SCALP), abs=2e-3)


def test_a_dropped_channel_stays_out_however_the_stream_is_cut():
    values_uv = cap_uv()
    values_uv[NAMES.index("T7"), :2500] = np.nan
    plan, block = tone_plan(reference="average"), block_of(values_uv)
    whole, pieces = run(plan, block, signal=True), run(plan, *cut(block, [7, 130]), signal=True)
    assert (whole.estimate(channel="T7").epochs, whole.estimate(channel="Cz").epochs) == (0, EPOCHS - 2)
    assert whole.results == pieces.results
    np.testing.assert_array_equal(whole.signal_uv, pieces.signal_uv)


def test_the_pooled_channel_is_never_the_mean_of_the_reference():
    """It would be zero, so it would rule out any response. That must hold from the first epoch on."""
    plan = plan_of({"rate_pps": 83, "measures": ["abr"]}, montage={"reference": "average"})
    block = record(make_head("short", 8, responder=False), plan, 2, 16_384)
    with np.errstate(invalid="raise"):
        assert not run(plan, block).results.conditions[0].detected
    channels = resolve(Montage(reference=LINKED), ("Cz", "M1", "M2"))
    assert channels.pooled(np.array([False, True, True])).tolist() == [False, True, False]


@pytest.mark.parametrize(("reference", "online"), [("average", "Cz"), (LINKED, "M1")])
def test_the_amplifier_s_own_reference_counts_as_zeros(reference, online):
    values_uv = cap_uv()
    done = analysed(values_uv - values_uv[NAMES.index(online)], reference=reference)
    expected = phasors_uv(analysed(values_uv, reference=reference), SCALP)
    assert phasors_uv(done, SCALP) == pytest.approx(expected, abs=2e-3)
    assert done.warnings["zero_reference"].startswith(online)


def test_a_channel_that_is_called_average_is_a_single_reference():
    channels = resolve(Montage(reference="average"), ("Cz", "Average"))
    assert channels.names == ("Cz",)
    assert channels.referenced(np.array([5.0, 2.0])).tolist() == [3.0]


def test_no_standard_site_is_taken_for_another_kind_of_channel():
    for cap in ("brainproducts-RNP-BA-128", "biosemi64", "biosemi256", "GSN-HydroCel-257"):
        assert all(map(is_on_scalp, mne.channels.make_standard_montage(cap).ch_names))
    others = "HEOG, EOG left, ECG, EKG1, EMG chin, EXG8, EX1, Status, STI 014, GSR1, Erg1, Resp, Plet, Temp, IO1, x_dir"
    assert not any(map(is_on_scalp, others.split(", ")))


@pytest.mark.parametrize("reference", ["average", LINKED, ["Cz", "Fz"]])
def test_the_mastoids_are_not_compared_and_nothing_is_stimulated(reference):
    montage = Montage(reference=reference, ipsi="M1", contra="M2")
    assert resolve(montage, NAMES).mastoids is None
    with pytest.raises(InputError, match=r"stimulates only with one channel as montage\.reference"):
        MonitoredChannels(montage, NAMES)


@pytest.mark.parametrize(
    ("montage", "words"),
    [
        (
            {"reference": "average", "channels": ["Cz", "Fz", "VEOG"]},
            "8 analysed scalp channels or more, not 2",
        ),
        ({"reference": LINKED, "channels": LINKED}, "would cancel"),
        ({"reference": ["M1", "m 1"]}, "named twice"),
        ({"reference": ["M1", "M3"]}, "no channel 'M3'"),
        ({"reference": "M1+M2"}, r'a list such as \["M1", "M2"\]'),
        ({"reference": []}, "a list of names"),
        ({"reference": [1, 2]}, "a name in quotes"),
    ],
)
def test_a_reference_that_cannot_work_is_refused(montage, words):
    with pytest.raises(InputError, match=words):
        edge.analyze_array(
            cap_uv(), labs.plan(labs.TONE, montage=montage), sample_rate_hz=RATE_HZ, channels=NAMES
        )


def test_evokd_check_warns_of_a_reference_that_will_be_refused(tmp_path, capsys):
    montage = 'montage = { reference = "average", channels = ["Cz"] }\n'
    trial = '[[trial]]\ntrigger = 1\nsegment = [{ name = "a", duration_s = 1, measures = ["acc"] }]'
    (tmp_path / "plan.toml").write_text(montage + trial)
    (tmp_path / "fit.toml").write_text(montage + "electrodes = [11]")
    main(["check", str(tmp_path / "plan.toml"), str(tmp_path / "fit.toml"), f"--state-dir={tmp_path}"])
    said = capsys.readouterr().out
    assert "8 analysed scalp channels or more, not 1" in said
    assert "stimulates only with one channel" in said


def test_the_signal_check_names_a_noisy_channel_that_is_in_the_average():
    values_uv, checker = 3 * cap_uv()[: len(SCALP)], SignalChecker()
    values_uv[SCALP.index("P7")] += labs.noise(SECONDS, uv=200, seed=5, rate_hz=RATE_HZ)[0]
    checker.follow(tone_plan(reference="average"))
    check = checker.push(block_of(values_uv, SCALP))[-1]
    assert check.body.reference == "the mean of 10 channels"
    assert np.abs(check.arrays["trace_uv"].sum(axis=1)).max() < 1e-3
    (notice,) = checker.notices()
    assert "P7: faulty, and part of the reference" in notice.message


def test_the_simulator_s_truth_follows_the_reference():
    head = make_head("short", 8)

    def true_uv(**montage):
        truth = Truth(head, plan_of(assr(), montage=montage))
        return np.array([truth.steady_uv("s0", "assr", name) for name in head.channels])

    against_fz_uv = true_uv(reference="Fz")
    assert np.abs(true_uv(reference="average")) == pytest.approx(np.abs(against_fz_uv - against_fz_uv.mean()))
    linked_uv = against_fz_uv - against_fz_uv[1:3].mean()
    assert np.abs(true_uv(reference=["MaL", "MaR"])) == pytest.approx(np.abs(linked_uv))
