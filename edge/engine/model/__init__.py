"""The one model that decides whether a mean holds a response. docs/model.md explains it.

    mean = response + rival + noise

`sources` says what a prior is, and `scalp` how a source divides between two channels. `evidence` weighs "a response,
beside any rival" against the best kind of rival alone, and `standing` remembers how a mean has fared.
`learnt` carries a listener's waves and artifact from one condition to the next.

The other files supply priors and whiten a mean: `pulse_mean` with `brainstem` for the eABR and eFFR, `phasors` for the
eASSR, and `cortex_mean` with `cortex` for the eACC. After a sound, `pedestal` adds a processor's artifact, built from
`gates` and `lab_filters`. `cap_mean` takes that out of all channels, and `steering` mixes them for the verdict.
"""
