"""Measurements of evokd itself. Only the command line imports this.

`bench` times it, `soak` strains a daemon, `validation` counts false flags and errors on simulated listeners and public
data, and `fitting` does that for threshold searches. They drive the engine through `Engine`, or through
`edge.engine.halves` where they make their own epochs.
"""
