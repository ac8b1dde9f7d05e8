"""The client's side of a fitting: arm, start it, keep the lease, and disarm."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from hal.stimulator.silence import HARDWARE_STOP
from protocol.stimulation import Limits
from protocol.stimulation.fitting import FitResult, FitSettings
from protocol.wire.client import Client, NoAnswer, Refused

_RENEW_S = 0.2  # well inside the shortest lease that is used
_RENEWALS_PER_LOOK = 5  # a whole array's result takes the daemon some milliseconds to send


def conduct(
    client: Client,
    limits: Limits,
    settings: FitSettings,
    lease_s: float,
    show: Callable[[FitResult], None],
    resume: str | None = None,
) -> FitResult:
    """Follow a fitting to its end. Ctrl-C aborts it, and what has been found is still returned."""
    lease = client.request("arm", limits=limits.model_dump(exclude_unset=True), lease_s=lease_s)["lease"]
    result: FitResult | None = None
    try:
        asked: dict[str, Any] = {"settings": settings.model_dump(exclude_unset=True)}
        asked |= {"resume": resume} if resume else {}
        result = FitResult.model_validate(client.request("fit", lease=lease, **asked))
        while result.state == "running":
            show(result)
            for _ in range(_RENEWALS_PER_LOOK):
                time.sleep(_RENEW_S)
                with contextlib.suppress(Refused):  # after an abort, which the result explains
                    client.request("renew", lease=lease)
            result = fitting_by_id(client, result.fitting)
    except KeyboardInterrupt:
        with contextlib.suppress(Refused):  # the stimulator's status then holds the alarm
            client.request("abort")
        if result is None:  # without its id, the daemon's latest fitting could be anyone's
            raise
        return fitting_by_id(client, result.fitting)
    except NoAnswer as error:
        hint = f". Once the daemon is back, --resume {result.fitting} goes on from there" if result else ""
        raise NoAnswer(f"SILENCE WASN'T CONFIRMED, so {HARDWARE_STOP}: {error}{hint}") from None
    finally:
        with contextlib.suppress(Refused, NoAnswer):
            client.request("disarm", lease=lease)
    return result


def fitting_by_id(client: Client, fitting_id: str) -> FitResult:
    """This fitting and no other, even if the daemon has begun another or has restarted since."""
    # A daemon of version 0.1.0 can only give its latest fitting, so that is asked for first.
    with contextlib.suppress(Refused):
        latest = FitResult.model_validate(client.request("fitting"))
        if latest.fitting == fitting_id:
            return latest
    return FitResult.model_validate(client.request("fitting", fitting=fitting_id))
