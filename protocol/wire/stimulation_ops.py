"""The control requests that stimulate."""

from pydantic import ConfigDict, Field, StrictStr

from protocol.plan import Plan
from protocol.plan.stimulus import Count, Number
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitSettings
from protocol.wire.messages import Request


class ArmRequest(Request):
    """Op `arm`: allow stimulation within these limits, for as long as the lease is renewed."""

    limits: Limits
    lease_s: Number = Field(2.0, ge=0.1, le=10)


class LeaseRequest(Request):
    """Ops `renew` and `disarm`."""

    lease: StrictStr = Field(max_length=100)
    """As `arm` returned it."""


class PlayRequest(LeaseRequest):
    """Op `play`: play a plan, and start a run that analyses it as delivered."""

    plan: Plan
    epochs: Count = Field(ge=1, le=1_000_000)
    """How often each trial is played. Trials take turns."""
    pause_s: Number = Field(0.0, ge=0, le=60)
    """Silence after each trial."""
    label: StrictStr = Field("", max_length=200)


_FITTING_ID = r"^[0-9A-Za-z-]{1,100}$"  # it names a file, so it may hold no dot or slash


class FitRequest(LeaseRequest):
    """Op `fit`: begin a fitting."""

    settings: FitSettings
    resume: StrictStr | None = Field(None, pattern=_FITTING_ID)
    """The id of a stored fitting whose levels are taken over; or `latest`, for this listener's last."""


class FittingRequest(Request):
    """Op `fitting`: a fitting's result so far."""

    fitting: StrictStr | None = Field(None, pattern=_FITTING_ID)
    """Its id. Left out: the daemon's latest fitting, which another client may have started."""


class TwitchesRequest(Request):
    """Op `twitches`: the twitches that are remembered for one listener."""

    listener: StrictStr = Field(min_length=1, max_length=100)


class ForgetTwitchRequest(TwitchesRequest):
    """Op `forget_twitch`: lift the cap that a twitch has put on one electrode. It is refused while armed."""

    electrode: Count = Field(ge=1, le=64)


class AbortRequest(Request):
    """Op `abort`. It acts whatever else the request holds or lacks: no slip may stand in its way."""

    model_config = ConfigDict(extra="ignore")


class ResetRequest(Request):
    """Op `reset`: clear a latched abort. It doesn't arm."""

    latch: StrictStr = Field(max_length=100)
    """As the stimulator's status gives it, so that a late `reset` can't clear a later abort."""
