"""The one model that decides whether a mean holds a response. It knows arrays, and nothing of pulses or plans.

    mean = response + rival + noise

A measure whitens its mean, so that the noise is independent and of unit variance, and says what its response and each
kind of rival may look like. `sources` holds those priors. `scalp` is the prior on how a rival divides between two
channels. `evidence` weighs "a response, beside any rival" against the best kind of rival alone.
"""
