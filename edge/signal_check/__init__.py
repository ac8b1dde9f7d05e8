"""Whether the electrodes are all right: blocks in, and a check out for each second. It needs no plan.

    windows ─▶ spectra ─▶ scale, faults, reference ─▶ findings ─▶ advice
       └─────▶ pulse_rate

What counts as noisy or bridged is stated in `edge.engine.electrodes`, which the engine goes by too.
The check only tells the operator. No estimate or flag depends on it.
"""
