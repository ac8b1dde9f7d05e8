"""How one mean has fared before the model so far, and when it is worth weighing again."""

import math
from dataclasses import dataclass

from edge.engine.model.evidence import Weighing

# A mean is weighed again once its epochs have grown by this factor, which delays a verdict by half as much on average.
GROWTH = 1.06
_FAR_UNDER = 6.0  # a log evidence this far under what is needed seldom makes that up within a few epochs
_FAR_UNDER_GROWTH = 1.3  # so it is then weighed less often
_NEURAL_GROWTH = 2.0  # a neural verdict is only checked now and then


@dataclass
class Standing:
    """The model's bound holds whenever it is read, so weighing only now and then costs time and no validity."""

    latest: Weighing | None = None
    """None while nothing like a response has stood above the noise."""
    highest_log_evidence: float = 0.0
    """Since a rival last explained the mean better than a response did."""
    due_epochs: float = 0.0
    has_a_large_rival: bool = False
    """Whether the latest weighing found something beside the response that could bias its amplitude."""

    def take(self, found: Weighing | None, epochs: int, alpha: float) -> None:
        """Note a weighing of so many epochs. `alpha` is the smallest at which `is_neural` will be asked."""
        log_evidence = found.log_evidence if found else 0.0
        self.latest = found
        self.highest_log_evidence = max(self.highest_log_evidence, log_evidence) if log_evidence > 0 else 0.0
        if self.is_neural(alpha):
            self.due_epochs = epochs * _NEURAL_GROWTH
        elif found and log_evidence < -math.log(alpha) - _FAR_UNDER:
            self.due_epochs = epochs * _FAR_UNDER_GROWTH
        else:
            self.due_epochs = epochs * GROWTH

    def is_neural(self, alpha: float) -> bool:
        """Whether the evidence has reached 1 / alpha, and a response has been the best explanation ever since."""
        return self.highest_log_evidence > -math.log(alpha)
