"""Step 1: from blocks to running sums, triggers and faults.

`continuity` says whether a block follows the one before. Its samples then go into the `ring`, as running sums.
That is the engine's only pass over every sample: later steps take the mean of any stretch from two rows of the
ring, and so cost per bin and not per sample. `status` reads triggers and amplifier faults from the Status word,
once `trigger_channel` has put any other triggers there. `channels` finds the plan's channels among those recorded,
`reference` keeps failed ones out of their mean, `filters` reads what the amplifier declares, and `mains` says
where hum can lie.
"""
