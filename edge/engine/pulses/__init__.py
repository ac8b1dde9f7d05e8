"""Step 2: when each pulse came, to a fraction of a sample.

A pulse shows as sharp edges in the signal, whatever its shape. `search` looks for a train of such edges in the
`place` where a segment starts, `shape` measures how long one pulse and its power-up frame last, and `first_pulse`
tells which one began the segment. `finder` runs these steps and keeps each segment's `timing`, and `departures` warns
where that isn't what the plan says.

From there on a `tracker` follows each epoch's pulses along the plan's schedule, with a Kalman filter on their onset
and interval. Where a rig has no triggers, `bursts` finds each burst by its own edges.
"""
