"""The client's side of a fitting: arm, start it, keep the lease, and disarm."""

import contextlib
import time
from collections.abc import Callable

from hal.stimulator.silence import HARDWARE_STOP
from protocol.client import Client, NoAnswer, Refused
from protocol.fitting import FitResult, FitSettings
from protocol.stimulation import Limits

_POLL_S = 0.2  # estimates are renewed about twice a second


def conduct(
    client: Client, limits: Limits, settings: FitSettings, lease_s: float, show: Callable[[FitResult], None]
) -> FitResult:
    """Follow a fitting to its end. Ctrl-C aborts it, and what has been found is still returned."""
    lease = client.request("arm", limits=limits.model_dump(exclude_unset=True), lease_s=lease_s)["lease"]
    try:
        result = FitResult.model_validate(client.request("fit", lease=lease, settings=settings.model_dump()))
        while result.state == "running":
            show(result)
            time.sleep(_POLL_S)
            with contextlib.suppress(Refused):  # after an abort, which the result explains
                client.request("renew", lease=lease)
            result = FitResult.model_validate(client.request("fitting"))
    except KeyboardInterrupt:
        with contextlib.suppress(Refused):  # the stimulator's status then holds the alarm
            client.request("abort")
        return FitResult.model_validate(client.request("fitting"))
    except NoAnswer as error:
        raise NoAnswer(f"SILENCE WASN'T CONFIRMED, so {HARDWARE_STOP}: {error}") from None
    finally:
        with contextlib.suppress(Refused, NoAnswer):
            client.request("disarm", lease=lease)
    return result
