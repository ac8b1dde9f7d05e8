"""The statistics that the steps share. They know arrays, and nothing of pulses or plans.

`hotelling` holds a mean over epochs with its covariance, and tests it: once, by a p-value, or after every epoch,
against the `boundary` that noise crosses with a chance of at most alpha however long the run. `phase_line` fits a
group delay. `late_response` parts a delayed phasor from a prompt one, `pooling` weighs channels by their noise, and
`stationary` makes noise white.
"""
