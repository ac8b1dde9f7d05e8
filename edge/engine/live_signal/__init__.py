"""The cleaned EEG, a fixed number of samples behind the input. It is for watching and export: no estimate uses it.

The `cleaner` is told of each pulse before the signal reaches it. Its kernel, in `subtract`, draws a line across the
pulse, subtracts the decays of the segment's `template`, and decimates. Each decay is one number per channel, which
shrinks with time and is topped up by every pulse in proportion to that pulse's amplitude. So tails overlap, follow
the current, and carry on across a change of segment.

What no decay describes is subtracted by lag: power frames, and the part that inverts where polarity does. The kernel
also looks for pulses that it wasn't told of, so that the signal is never wrongly taken for clean.

A sound through a processor leaves a pedestal instead, which `pedestals` takes out of the cleaner's output:

    sound_mean          the mean after each start of a sound, and its noise
    patterns            the scalp patterns that stand above that noise
    kept_response       what the estimates say is the response in that mean
    pedestal_templates  the mean less the response and the drift, in those patterns
    pedestal_fit        subtracts a template, at the shift and the size that `pedestal_kernel` finds
"""
