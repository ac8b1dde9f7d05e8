import numpy as np
import pytest

from edge.engine.epochs.regression import pulse_regression
from protocol.plan import Segment


@pytest.mark.parametrize("modulation_hz", [None, 17.0, 40.0])
@pytest.mark.parametrize("duration_s", [0.5, 1.0, 2.048])
def test_no_pulse_rate_makes_the_regression_amplify_noise(duration_s, modulation_hz):
    for rate_pps in np.arange(88.0, 420.0, 0.7):
        segment = Segment(name="a", duration_s=duration_s, rate_pps=rate_pps, modulation_hz=modulation_hz)
        pulses = int(duration_s * rate_pps)
        fit = pulse_regression(segment, np.arange(pulses), 1 / rate_pps, pulsed=True)
        # Each term's variance, over what it would be if it were fitted alone.
        used = fit.design[:4, fit.settled :]
        inflation = (fit.solver[:4] ** 2).sum(axis=1) * (used**2).sum(axis=1)
        assert inflation[0] < 1.3, rate_pps
        assert inflation[1] < 12, rate_pps
        assert modulation_hz is None or inflation[2:].mean() < 1.35, rate_pps
