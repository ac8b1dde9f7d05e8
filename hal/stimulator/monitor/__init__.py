"""Watches the EEG for what a stimulus does, independently of the engine and within seconds.

The program says when each pulse is due after its trigger. A quarter of a second at a time, the EEG around those
times is averaged into a *sweep*, in which the stimulus artifact stands far above the noise (`sweeps`). Five
questions are put to the sweeps:

- Are the triggers and pulses there while the device plays, and only then? (`echo`)
- Could each analysed channel carry a response? (`channels`)
- Is the amplifier's gain what it was? (`gain`)
- Does the artifact grow with the commanded current, and hold through a segment? (`growth`)
- Is there a late wave that is too large, too late or too one-sided for the brainstem? (`muscle`)
"""
