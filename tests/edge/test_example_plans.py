"""The example plans against the figures in their papers."""

import re
from typing import NamedTuple

import pytest

from edge.engine import Engine
from edge.plans import example, examples
from hal.simulated import Schedule, SimulatedAmplifier, make_head
from protocol.plan import Artifact, Detection, Epochs


class Stimulus(NamedTuple):
    trial_s: float
    segments_per_trial: int
    rates_pps: list
    modulations_hz: list
    electrodes: set
    pulse: tuple | None
    reference: str | None


NARROW, WIDE = ("biphasic", "cathodic", 25, 8), ("biphasic", "cathodic", 36, 8)
QUADRAPHASIC, MEDEL = ("quadraphasic", "cathodic", 43, 7), ("biphasic", "anodic", 45, 2.1)

STIMULI = {
    "gransier-2020-group-delay": Stimulus(1.024, 1, [900] * 4, [34, 37, 40, 43], {22}, NARROW, "Cz"),
    "gransier-2020-modulation-depth": Stimulus(4.096, 2, [900] * 8, [40] * 4, {22}, NARROW, "Cz"),
    "gransier-2021-rate-change": Stimulus(4.096, 2, [94, 128, 94, 164, 94, 196], [], {22}, NARROW, "Cz"),
    "gransier-2024-base-rate": Stimulus(4.096, 2, [94, 128, 94, 162, 94, 196], [], {22}, NARROW, "Fz"),
    "gransier-2024-rates": Stimulus(4.096, 2, [128, 233, 163, 268, 198, 303], [], {22}, WIDE, "Fz"),
    # The paper has no trigger, so the length of these trials is evokd's own.
    "saeedi-2020-burst-lengths": Stimulus(1, 1, [37] * 5, [], set(), MEDEL, None),
    "saeedi-2020-bursts": Stimulus(0.027, 1, [37], [], set(), MEDEL, None),
    "undurraga-2021-acoustic-acc": Stimulus(4, 2, [], [20, 35.5], set(), None, "Cz"),
    "undurraga-2021-acoustic-acfr": Stimulus(4.38, 28, [], [19.2, 32], set(), None, "Cz"),
    "undurraga-2021-artifact-only": Stimulus(1, 1, [902], [40], {16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-electrode-acc": Stimulus(4, 2, [827] * 2, [], {15, 16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-electrode-acfr": Stimulus(3.92, 24, [827] * 2, [], {15, 16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-modulation-acc-126": Stimulus(4, 2, [126] * 2, [20, 35], {16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-modulation-acc-801": Stimulus(4, 2, [801] * 2, [20, 35], {16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-modulation-acfr-126": Stimulus(4.01, 28, [126] * 2, [20, 35], {16}, QUADRAPHASIC, "MaR"),
    "undurraga-2021-modulation-acfr-801": Stimulus(4.01, 28, [801] * 2, [20, 35], {16}, QUADRAPHASIC, "MaR"),
}

WORST_OUT = Epochs(reject="fraction", reject_fraction=0.05, average="plain")
ALL_WEIGHTED = Epochs(reject="fraction", reject_fraction=0, average="weighted")
BLANKING_900 = (Artifact(method="interpolate", before_us=100, after_us=900), 0.05, WORST_OUT)
BLANKING_3500 = Artifact(method="interpolate", before_us=100, after_us=3500, sweep_us=range(500, 5001, 500))
NEUTRALISED = (Artifact(method="neutralised"), 0.01, WORST_OUT)
# Saeedi accepts a wave by its size over the noise, and has no alpha for it.
EXPONENTIAL = (
    Artifact(method="exponential"),
    Detection().alpha,
    Epochs(reject="log_rms", reject_sd=2, average="weighted"),
)
ACOUSTIC = (Artifact(blinks=True), 0.05, ALL_WEIGHTED)
DSS_ALONE = (Artifact(method="none", dss=True, blinks=True), 0.05, ALL_WEIGHTED)
ANCHOR_AND_DSS = (Artifact(method="anchor", dss=True, blinks=True), 0.05, ALL_WEIGHTED)

ANALYSES = {
    "gransier-2020-group-delay": BLANKING_900,
    "gransier-2020-modulation-depth": BLANKING_900,
    "gransier-2021-rate-change": (BLANKING_3500, 0.05, WORST_OUT),
    "gransier-2024-base-rate": NEUTRALISED,
    "gransier-2024-rates": NEUTRALISED,
    "saeedi-2020-burst-lengths": EXPONENTIAL,
    "saeedi-2020-bursts": EXPONENTIAL,
    "undurraga-2021-acoustic-acc": ACOUSTIC,
    "undurraga-2021-acoustic-acfr": ACOUSTIC,
    "undurraga-2021-artifact-only": (Artifact(method="anchor", dss=True), 0.05, ALL_WEIGHTED),
    "undurraga-2021-electrode-acc": DSS_ALONE,
    "undurraga-2021-electrode-acfr": DSS_ALONE,
    "undurraga-2021-modulation-acc-126": ANCHOR_AND_DSS,
    "undurraga-2021-modulation-acc-801": DSS_ALONE,
    "undurraga-2021-modulation-acfr-126": ANCHOR_AND_DSS,
    "undurraga-2021-modulation-acfr-801": DSS_ALONE,
}
FROM_PAPERS = [name for name in examples() if re.search(r"-20\d\d-", name)]


@pytest.mark.parametrize("name", FROM_PAPERS)
def test_the_stimulus_is_the_papers(name):
    plan, paper = example(name), STIMULI[name]
    pulsed = [segment for segment in plan.segments if segment.rate_pps]
    for trial in plan.trial:
        assert trial.duration_s == pytest.approx(paper.trial_s, rel=0.0012)  # the papers round to 10 ms
        assert trial.repeat * len(trial.segment) == paper.segments_per_trial
    assert [segment.rate_pps for segment in pulsed] == paper.rates_pps
    assert [each.modulation_hz for each in plan.segments if each.modulation_hz] == paper.modulations_hz
    assert {segment.electrode for segment in pulsed} - {None} == paper.electrodes
    assert all((each.shape, each.polarity, each.phase_us, each.gap_us) == paper.pulse for each in pulsed)
    assert plan.montage.reference == paper.reference


def test_depths_and_bursts_are_the_papers():
    modulated = [each for each in example("gransier-2020-modulation-depth").segments if each.modulation_hz]
    assert [segment.modulation_depth for segment in modulated] == [0.25, 0.5, 0.75, 1]
    bursts = example("saeedi-2020-burst-lengths").segments
    assert [segment.burst_pulses for segment in bursts] == [1, 2, 4, 8, 16]
    assert {each.burst_rate_pps for each in bursts[1:] + example("saeedi-2020-bursts").segments} == {10_000}


@pytest.mark.parametrize("name", FROM_PAPERS)
def test_the_published_analysis_is_the_papers(name):
    plan = example(name, published=True)
    assert (plan.artifact, plan.detection.alpha, plan.epochs) == ANALYSES[name]


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("name", [name for name in STIMULI if "acfr" in name])
def test_triggers_at_the_papers_spacing_lose_no_epoch(name, published):
    plan, paper, trials = example(name, published), STIMULI[name], 3
    # The rig is timed from the paper, not from the plan under test.
    timing = {"duration_s": paper.trial_s / paper.segments_per_trial}
    segments = [segment.model_copy(update=timing) for segment in plan.segments]
    played = plan.trial[0].model_copy(update={"segment": segments, "repeat": paper.segments_per_trial // 2})
    rig = SimulatedAmplifier(
        make_head("long", channels=9), plan.model_copy(update={"trial": [played]}), Schedule(trials), 16_384
    )
    engine = Engine(plan)
    engine.push(rig.record())
    results = engine.results()
    assert [estimate.epochs for estimate in results.estimates if estimate.measure == "acfr"] == [trials] * 8
    assert not {"doubled_trigger", "rate_mismatch"} & {warning.code for warning in results.warnings}
