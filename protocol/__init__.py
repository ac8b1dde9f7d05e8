"""What outside programs rely on: the plan, the results, the wire and a small client."""

from protocol.errors import InputError
from protocol.plan import Plan
from protocol.results import Estimate, Results
from protocol.wire.block import Block, Stream
from protocol.wire.client import BlockSender, Client, NoAnswer, Refused, Subscriber
from protocol.wire.codec import Publication
from protocol.wire.messages import Status
from protocol.wire.sockets import Keys

__all__ = [
    "Block",
    "BlockSender",
    "Client",
    "Estimate",
    "InputError",
    "Keys",
    "NoAnswer",
    "Plan",
    "Publication",
    "Refused",
    "Results",
    "Status",
    "Stream",
    "Subscriber",
]
