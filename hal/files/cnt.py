"""ANT Neuro and Neuroscan both call their files .cnt."""

from collections.abc import Sequence
from pathlib import Path

from hal.files.ant import AntRecording, is_ant
from hal.files.neuroscan import NeuroscanRecording
from hal.files.recorded import RecordedAmplifier
from hal.files.triggers import NO_RULES, TriggerRules


def open_cnt(path: Path, wanted: Sequence[str] = (), rules: TriggerRules = NO_RULES) -> RecordedAmplifier:
    """The file's first bytes say whose it is."""
    return (AntRecording if is_ant(path) else NeuroscanRecording)(path, wanted, rules)
