import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.triggers.decoder import TriggerDecoder


def decoded(words, size=10**6):
    decoder, words = TriggerDecoder(2048), np.array(words, np.uint32)
    found = [
        t for start in range(0, len(words), size) for t in decoder.feed(start, words[start : start + size])
    ]
    return [(trigger.sample, trigger.code) for trigger in [*found, decoder.settled(math.inf)] if trigger]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    idle=st.sampled_from([0, 255, 64767, 65535]),
    pulses=st.lists(st.tuples(st.integers(2, 9), st.integers(1, 9), st.integers(1, 0xFFFF)), max_size=8),
    size=st.integers(1, 20),
)
def test_every_code_is_found_at_its_onset_whatever_idles_and_however_it_is_cut(idle, pulses, size):
    words, expected = [], []
    for pause, length, code in pulses:
        words += [idle] * pause
        expected.append((len(words), code))
        words += [idle ^ code] * length
    assert decoded([word | 0x900000 for word in words], size) == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([0, 0, 1, 3, 3, 2, 0], [(2, 3)]),  # lines settle, and are released, a sample apart
        ([0, 1, 1, 1, 2, 2, 2], [(1, 1), (4, 2)]),  # one code gives way to the next
        ([5, 5, 0, 0, 5, 5, 0], [(4, 5)]),  # the stream opens within a trigger
        ([254, 255, 255, 254, 254], [(3, 1)]),
        ([16, 16, 17, 17, 16], [(2, 1)]),  # a line is stuck
        ([0, 0x10000, 0x10000, 0], []),  # only the amplifier's own bits change
    ],
)
def test_untidy_lines(words, expected):
    assert decoded(words) == decoded(words, 1) == expected
