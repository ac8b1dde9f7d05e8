"""Step 5: from kept epochs and the artifact's fit to amplitudes, and verdicts on where they come from.

Each measure is one file behind `Measure`, and declares what it needs in `protocol.plan.measures`. When a fit
arrives, it sets a readout on its table of epochs: a linear map from each epoch to a few features. Reading it is then a
mean and a T² of those features, whatever the run's length.

Significance shows only that something is locked to the stimulus, as the artifact always is. So a result is neural only
once the one model finds for it. `wave_origin`, `steady_origin` and `slow_origin` put the brainstem's, the eASSR's and
the cortex's means before that model. After a sound, `sound_origin` and `slow_sound_origin` do that for the last two,
and also take out a processor's pedestal. `verdicts` lists the outcomes. `per_pulse` and `pulse_series` hold what the
brainstem's and the cortex's measures share. An eASSR is parted from its artifact `across_frequencies`. `conditions`
makes one verdict of a stimulus's channels. `reference_check` holds a published method against `auto`, and `drift`
allows for a sound's clock.
"""

from edge.engine.measures.abr import Abr
from edge.engine.measures.acc import Acc
from edge.engine.measures.acfr import Acfr
from edge.engine.measures.assr import Assr
from edge.engine.measures.ffr import Ffr
from edge.engine.measures.measure import Measure
from protocol.plan import measures

MEASURES: dict[measures.MeasureName, type[Measure]] = {
    "assr": Assr,
    "ffr": Ffr,
    "abr": Abr,
    "acc": Acc,
    "acfr": Acfr,
}
