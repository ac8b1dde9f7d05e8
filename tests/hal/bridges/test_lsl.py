import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest

from hal.bridges import LslInlet
from hal.bridges.lsl import _MarkerWatch
from hal.bridges.lsl_timing import LossFinder
from protocol import InputError
from tests.edge.daemon.rig import wait_until
from tests.hal.bridges.servers import WAIT_S, running, stretches

VALUES = np.random.default_rng(0).normal(0, 1, (3000, 3)).astype(np.float32)
STAMPS_S = 100 + np.arange(3000) / 1000
CHANNELS = [("Fz", "microvolts"), ("Tilt", "degrees"), ("MaL", "mV")]


def test_units_markers_a_loss_and_a_reconnection(lsl, lsl_outlet):
    outlet, notices = lsl_outlet("rig", CHANNELS, 1000), []
    markers = lsl.StreamOutlet(lsl.StreamInfo("cues", "Markers", 1, 0.0, "string", "cues"))
    kept = np.r_[:2000, 2003:3000]
    with running(LslInlet("rig", notices.append, markers="cues")) as take:
        assert outlet.wait_for_consumers(WAIT_S)
        for text, sample in (("Trigger 7", 250), ("rest", 900), ("300", 2500)):
            markers.push_sample([text], STAMPS_S[sample] + 0.0002)
        outlet.push_chunk(VALUES[:1500], STAMPS_S[:1500].tolist())
        blocks = take(1500)
        outlet.push_chunk(VALUES[kept[1500:]], STAMPS_S[kept[1500:]].tolist())
        blocks += take(len(kept) - 1500)
        del outlet
        outlet = lsl_outlet("rig", CHANNELS, 1000)
        assert outlet.wait_for_consumers(WAIT_S)
        outlet.push_chunk(VALUES[:100])
        later = take(100)
    assert blocks[0].stream.channels == ("Fz", "MaL")
    expected_uv = VALUES[kept][:, [0, 2]] * [1, 1000]
    np.testing.assert_allclose(np.concatenate([block.samples for block in blocks]), expected_uv, rtol=1e-6)
    assert stretches(blocks) == [(0, 2000), (2003, 3000)]
    marked = {b.first_sample + at: b.status[at] for b in blocks for at in np.flatnonzero(b.status)}
    assert marked == {250: 7, 2500: 300}
    assert later[0].stream is blocks[0].stream
    assert later[0].first_sample > 3000
    assert {"gap", "marker_without_code", "disconnected"} <= {notice.code for notice in notices}


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"sample_rate_hz": 2048}, "1,000 Hz, not 2,048"), ({"channels": ["A"]}, "sends 2 channels")],
)
def test_an_unexpected_rate_or_channel_count_is_refused(lsl_outlet, options, cause):
    outlet = lsl_outlet(cause, CHANNELS, 1000)
    with (
        running(LslInlet(outlet.get_info().name(), print, **options)) as take,
        pytest.raises(InputError, match=cause),
    ):
        take(1)


def test_a_source_that_falls_silent_without_closing_is_connected_to_afresh(lsl, lsl_outlet):
    outlet, notices, ahead_s = lsl_outlet("quiet", CHANNELS, 1000), [], [0.0]
    with running(LslInlet("quiet", notices.append, clock=lambda: time.monotonic() + ahead_s[0])) as take:
        assert outlet.wait_for_consumers(WAIT_S)
        outlet.push_chunk(VALUES[:100])
        take(100)
        ahead_s[0] = 60.0
        wait_until(lambda: any("connecting again" in notice.message for notice in notices))
        wait_until(lambda: outlet.push_chunk(VALUES[:1]) or any(notice.code == "gap" for notice in notices))
        assert take(1)[0].first_sample > 59_000


def test_markers_that_come_back_as_a_new_stream_are_noticed():
    def info(name, uid):
        return SimpleNamespace(name=lambda: name, uid=lambda: uid)

    on_the_network, clock = [], itertools.count(step=10).__next__
    library = SimpleNamespace(ContinuousResolver=lambda **_: SimpleNamespace(results=lambda: on_the_network))
    watch = _MarkerWatch(library, info("cues", "first"), clock)
    verdicts = []
    for streams in ([info("cues", "first")], [info("rig", "other")], [info("cues", "second")]):
        on_the_network[:] = streams
        verdicts.append(watch.replaced())
    assert verdicts == [False, False, True]


def test_jittery_stamps_give_no_gap_until_a_long_loss():
    finder, rng = LossFinder(1000), np.random.default_rng(0)
    chunks = [chunk + rng.uniform(0, 0.02) for chunk in STAMPS_S.reshape(-1, 20)]
    assert not any(finder.lost_before(chunk) for chunk in chunks[:100])
    assert finder.lost_before(chunks[125]) == {0: pytest.approx(500, abs=20)}
