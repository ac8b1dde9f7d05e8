import numpy as np

from hal.bridges.bridge import Bridge
from hal.bridges.lsl_markers import MarkerPlacer
from protocol import Stream
from protocol.wire.block import Block
from tests.hal.bridges.servers import triggers

STREAM = Stream("s", 1000, ("Fz",), 1)


def released(placer, first, delay_s=0.0):
    block = Block(STREAM, first, np.zeros((100, 1), np.float32))
    placer.hold(block, delay_s + np.arange(first, first + 100) / 1000, 0.0)
    return list(placer.release(1.0))


def test_a_late_marker_and_one_in_a_gap_are_told_apart_and_jitter_loses_none():
    placer, said = MarkerPlacer({"-1": 4}), {}
    blocks = released(placer, 0)
    for value, time_s in [(1, 0.098), (2.0, 0.105), (3, 0.3), (3, 0.5), (-1.0, 0.55)]:
        placer.take(value, time_s)
    blocks += released(placer, 100, delay_s=0.02) + released(placer, 500)
    placer.report(lambda code, message: said.setdefault(code, message.split()[0]))
    assert triggers(blocks) == [(100, 2), (550, 4)]
    assert said == {"late_marker": "1", "marker_in_gap": "2"}


def test_a_total_that_the_rate_limit_held_back_is_said_later_and_once():
    notices, now_s, placer = [], [0.0], MarkerPlacer({})
    bridge = Bridge(notices.append, lambda: now_s[0])
    for now_s[0] in (0, 1, 2, 31, 62):
        if now_s[0] < 3:
            placer.take("rest", 0.0)
        placer.report(bridge.say)
    assert [notice.message.split()[0] for notice in notices] == ["1", "3"]
