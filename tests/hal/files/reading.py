"""A small recording, and short ways to ask what a reader made of it."""

import numpy as np
import pytest

from hal.files.formats import open_file
from hal.files.survey import survey
from hal.files.triggers import TriggerRules
from protocol.errors import InputError
from protocol.plan.rig import Rig

RATE_HZ, NAMES, SAMPLES = 1000, ["Cz", "MaL"], 4000
VALUES_UV = np.random.default_rng(0).normal(0, 20, (2, SAMPLES))
TRIGGERS = [(500, 1), (1500, 2), (3500, 1)]
SMALL = (VALUES_UV, RATE_HZ, NAMES, TRIGGERS)


def rules(*codes, **keys):
    """`codes` are the plan's. The trial of code 7 begins with the segment `trial7`."""
    return TriggerRules(Rig(**keys), {f"trial{code}": code for code in codes})


def triggers_of(recording):
    return [(each.sample, each.code) for each in survey(recording).triggers]


def codes_of(recording):
    return {notice.code for notice in recording.notices}


def stretches(recording):
    """Each span's first and last sample, and how many new streams began before it."""
    return [(span.start, span.stop, span.restarts) for span in recording.spans]


def microvolts(recording):
    return np.vstack([block.counts() * block.stream.uv_per_count for block in recording.blocks(777)]).T


def refusal(path, *args):
    with pytest.raises(InputError) as caught:
        open_file(path, *args)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def edited(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    return path
