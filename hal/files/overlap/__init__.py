"""Finds recordings that hold the same samples: a copy, a part, an export or a processed derivative.

Two recordings may share their stimulus artifact, their hum and their response, but never their background noise.
So the noise is what is compared, in three steps.

1. `fingerprint` reads each recording once, and turns its noise into keys that survive filtering and resampling.
2. `votes` sorts the keys of all recordings together. Keys that two of them share at one time lag suggest a pair.
3. `noise` checks each suggested pair on the samples themselves, where neither holds more than its noise.

`search` runs the three, and is the only file that others use.
"""
