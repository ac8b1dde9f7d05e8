"""The artifact of all segments that share a grid, refitted as evidence grows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from edge.engine.arrays import Flags, Floats
from edge.engine.artifact import METHODS, auto
from edge.engine.artifact.auto import AutoRemoval
from edge.engine.artifact.controls import Controls, fit_controls, is_control
from edge.engine.artifact.dss import SpatialFilter, artifact_filter
from edge.engine.artifact.removal import Evidence, FittedMethod, FixedMethod, LagProfile, Removal
from edge.engine.artifact.tail_search import FEWEST_BINS
from edge.engine.artifact.wave_space import WaveSpace, wave_space
from edge.engine.epochs.grid import LagGrid, length
from edge.engine.epochs.health import ChannelHealth
from edge.engine.epochs.segment_epochs import SegmentEpochs
from edge.engine.input.channels import Channels
from edge.engine.steps import Steps
from protocol.plan import Artifact, Method, measures_following
from protocol.plan.measures import Follows
from protocol.results import Notice

# Unless an epoch brings samples of its own noise, the first fit waits for this many, which give two differences.
_FIRST_FIT_EPOCHS = 3
# Where each epoch is a single burst, the first fit waits for this many epochs to learn the noise from.
_FIRST_FIT_BURSTS = 12
# A refit is due each time the number of epochs has grown by this factor, so that the number of refits grows only with
# the logarithm of a run's length.
_REFIT_GROWTH = 1.7
# Any error of the time constants passes into an eASSR, so a long eASSR run is refitted at this smaller factor.
_STEADY_REFIT_GROWTH = 1.25
# An eASSR run counts as long once the last fit saw more than this many epochs, over all of the group's segments.
_STEADY_FROM_EPOCHS = 60
# A refit is also due when any one segment has this many times the epochs that the last fit saw of it. A verdict may
# rest on that fit until the segment has grown by twice this factor.
_SEGMENT_GROWTH = 3
# A warning of a misfit or a bias needs this many epochs. With fewer, the noise itself is known too roughly.
FEWEST_EPOCHS_TO_WARN = 10


@dataclass(frozen=True, eq=False)
class Removals:
    """The plan's method on each channel, and `auto` beside it to check it by."""

    method: Sequence[Removal]
    reference: Sequence[AutoRemoval] | None = None

    @property
    def is_checked(self) -> bool:
        """Whether there is a reference, and it isn't the method itself."""
        return self.reference is not None and self.method is not self.reference


@dataclass(frozen=True, eq=False)
class PulseFit:
    """What eFFR and eABR need beside the fit of the raw profiles."""

    space: WaveSpace
    controls: dict[SegmentEpochs, Controls]
    removals: Sequence[AutoRemoval] | None = None
    """`auto` on what the controls leave. None where they take nothing."""


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The outcome of one refit."""

    direct: Removals | None
    """None until a fitted method has had its first fit."""
    filtered: Removals | None
    """After the spatial filter, where there is one."""
    spatial_filter: SpatialFilter | None = None
    average_pulse_uv: Floats | None = None
    """(channels, bins): what was fitted."""
    epochs: dict[str, int] = field(default_factory=dict)
    """How many epochs of each segment it saw."""
    per_pulse: PulseFit | None = None
    mastoids: tuple[int, int] | None = None
    """Ipsi and contra, where both are named and sound. A dead one would make any response look one-sided."""

    @property
    def spatial_matrix(self) -> Floats | None:
        """(channels, channels): takes the recorded channels to the filtered ones. None without a spatial filter."""
        return self.spatial_filter.matrix if self.spatial_filter else None


class ArtifactGroup:
    """Segments with the same pulses, and so the same time constants."""

    def __init__(self, grid: LagGrid, channels: Channels, rules: Artifact) -> None:
        self.grid, self._channels, self._rules = grid, channels, rules
        self.members: list[SegmentEpochs] = []
        self._fittable = grid.tracked and length(grid.clean_bins) >= FEWEST_BINS
        self.method: Method = rules.method if grid.tracked else "none"
        """The plan's, or what stands in for it on this grid."""
        self._notices: list[Notice] = []
        if isinstance(METHODS[self.method], FittedMethod) and not self._fittable:
            self.method = "anchor" if length(grid.clean_bins) else "none"
            message = f"too few samples lie between pulses {grid.period_ms:.2f} ms apart for {rules.method}"
            self._notices.append(
                Notice(code="rate_too_low", message=f"{message}, so {self.method} is used; record faster")
            )
        method = METHODS[self.method]
        self._fixed = [method.removal(grid, rules)] * len(channels) if isinstance(method, FixedMethod) else []
        removals = Removals(self._fixed) if self._fixed else None
        self.fit = GroupFit(removals, removals)

    def refit_due(self) -> bool:
        """Whether the evidence has grown enough, in all or for any one segment."""
        seen, now = self.fit.epochs, {member.segment.name: member.table.added for member in self.members}
        if any(member.table.uses_own_noise and member.segment.name not in seen for member in self.members):
            return True
        first_fit = _FIRST_FIT_BURSTS if self.members[0].single_pulses else _FIRST_FIT_EPOCHS
        fittable = {each.segment.name: each.table.added for each in self.members if each.shows_noise}
        if max(now.values()) < first_fit or seen == fittable:
            return False
        steady = sum(seen.values()) > _STEADY_FROM_EPOCHS and self._measures("modulation")
        if sum(now.values()) >= (_STEADY_REFIT_GROWTH if steady else _REFIT_GROWTH) * sum(seen.values()):
            return True
        return any(
            count >= max(_FIRST_FIT_EPOCHS, _SEGMENT_GROWTH * seen.get(name, 0))
            for name, count in now.items()
        )

    def refit(self, health: ChannelHealth) -> Steps[GroupFit]:
        """Fit the means as they are now. A segment is left out until it has a sample of its noise."""
        members = [member for member in self.members if member.shows_noise]
        epochs = {member.segment.name: member.table.added for member in members}
        if not self._fittable or not members:
            return replace(self.fit, epochs=epochs)
        longest = max(members, key=lambda member: member.table.added)
        mastoids = health.comparable_mastoids
        evidence = Evidence(
            self.grid,
            replace(self._channels, mastoids=mastoids),
            self._rules,
            profiles=[profile for member in members for profile in _profiles(member)],
            noise_uv=longest.table.noise_rows(slice(0, longest.bins)),
            per_pulse=bool(measures_following("pulse", (member.segment for member in members))),
        )
        steady = measures_following("modulation", (member.segment for member in members))
        yield
        direct = filtered = yield from self._removals(evidence)
        spatial_filter = None
        if self._rules.dss:
            spatial_filter = artifact_filter(evidence, health.good & ~health.ever_failed, health.eeg_scatter)
        if spatial_filter and steady:
            yield
            filtered = yield from self._removals(spatial_filter.applied(evidence))
        per_pulse = (yield from self._pulse_fit(evidence, members)) if evidence.per_pulse else None
        return GroupFit(
            direct, filtered, spatial_filter, evidence.average_pulse_uv, epochs, per_pulse, mastoids
        )

    def vouches_for(self, member: SegmentEpochs) -> bool:
        """Whether the fit has seen enough of a segment for a verdict to rest on it."""
        seen = self.fit.epochs.get(member.segment.name, 0)
        fewest = 1 if member.table.uses_own_noise else _FIRST_FIT_EPOCHS
        return seen >= max(fewest, member.table.added / (2 * _SEGMENT_GROWTH))

    def notices(self) -> list[Notice]:
        """What the method says of itself."""
        removals = self.fit.direct.method if self.fit.direct else []
        return [*self._notices, *dict.fromkeys(notice for removal in removals for notice in removal.notices)]

    def misfit_notices(self, uncertain: Flags) -> tuple[Notice, ...]:
        """Warn that an amplitude may be biased. `uncertain` (channels,) marks where the fit of the decays is poor."""
        if not uncertain.any() or sum(self.fit.epochs.values()) < FEWEST_EPOCHS_TO_WARN:
            return ()
        where = f"{self._channels.named(uncertain)} at {1000 / self.grid.period_ms:.0f} pps"
        message = f"the tail model doesn't fit or isn't pinned down on {where}; amplitudes may be biased"
        return (Notice(code="tail_misfit", message=message),)

    def _measures(self, follows: Follows) -> bool:
        return bool(measures_following(follows, (member.segment for member in self.members)))

    def _pulse_fit(self, evidence: Evidence, members: list[SegmentEpochs]) -> Steps[PulseFit | None]:
        profiles_uv = np.array([member.profile_uv for member in members])
        # Decays are nulled deeply enough to last until the next refit.
        epochs = round(_REFIT_GROWTH * max(member.table.added for member in members))
        epoch_s = min(member.resolving_s for member in members)
        if not (space := wave_space(self.grid, profiles_uv, evidence.noise_uv, epochs, epoch_s)):
            return None
        yield
        controls = {}
        for member in members:
            controls[member] = fit_controls(member, members, space, evidence.channels.mastoids)
            yield
        if not any(each.any for each in controls.values()):
            return PulseFit(space, controls)
        tested = [each for member, each in controls.items() if not is_control(member.segment)] or [
            *controls.values()
        ]
        longest = max(tested, key=lambda each: each.epochs.table.added)
        profiles = [
            LagProfile(each.less_difference(each.profile_uv()), each.epochs.table.kept_epochs())
            for each in tested
        ]
        left = replace(evidence, profiles=profiles, noise_uv=longest.less_difference(longest.noise_uv()))
        if any(each.difference_shares.any() for each in tested):  # the mastoids' difference has been used up
            left = replace(left, channels=replace(left.channels, mastoids=None))
        return PulseFit(space, controls, (yield from auto.fit(left)))

    def _removals(self, evidence: Evidence) -> Steps[Removals]:
        reference, method = (yield from auto.fit(evidence)), METHODS[self.method]
        if isinstance(method, FixedMethod):
            return Removals(self._fixed, reference)
        if method.fit is None:
            return Removals(reference, reference)
        removal_of, removals = method.fit(evidence), []
        for channel in range(len(evidence.channels)):
            yield
            removals.append(removal_of(channel))
        return Removals(removals, reference)


def _profiles(member: SegmentEpochs) -> list[LagProfile]:
    epochs, modulation_hz = member.table.kept_epochs(), member.segment.played_modulation_hz
    plain = LagProfile(member.profile_uv, epochs)
    return [plain, LagProfile(member.demodulated_uv, epochs, modulation_hz)] if modulation_hz else [plain]
