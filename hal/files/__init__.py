"""Recordings as amplifiers, and a BDF writer.

`formats` picks a reader by a file's suffix. Each gives a `recorded.RecordedAmplifier`: the BDF and EDF reader in
`recording`, which passes a file's own counts on, and those that give microvolts through `MicrovoltRecording`.
"""

from hal.files.recording import Recording
from hal.files.writer import BdfWriter

__all__ = ["BdfWriter", "Recording"]
