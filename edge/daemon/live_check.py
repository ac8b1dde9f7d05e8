"""The signal check in the daemon: it runs with or without a run, and is published each second."""

import logging
from collections import Counter
from collections.abc import Callable

from edge.daemon.publisher import Publisher
from edge.signal_check.advice import CHECK_CODES
from edge.signal_check.checker import BULK_REST_S, SignalChecker
from protocol.results import Notice, Results
from protocol.wire.block import Block

_log = logging.getLogger("evokd")


class LiveCheck:
    """`announce` is given a warning's code and message when a fault first stands."""

    def __init__(self, publisher: Publisher, announce: Callable[[str, str], object]) -> None:
        self.checker = SignalChecker()
        self._publisher, self._announce = publisher, announce
        self._advice: list[Notice] = []
        self._has_failed = False

    def take(self, block: Block, results: Results | None) -> None:
        """`results` are the current run's."""
        self.checker.rest_s = BULK_REST_S if self._publisher.hurried else 0
        try:
            checks = self.checker.push(block)
        except Exception:  # it only advises, so the samples and the run must outlive it
            if not self._has_failed:
                _log.exception("the signal check failed")
            self._has_failed = True
            self.checker.restart()
            return
        for check in checks:
            body, shares = check.body.model_dump(), rejected_shares(results) if results else {}
            for channel in body["channels"]:
                channel["rejected_share"] = shares.get(channel["name"])
            self._publisher.send_state("check", body, "latest", list(check.arrays.values()))
        if self.checker.advice != self._advice:
            self._announce_news()

    def _announce_news(self) -> None:
        news = [notice for notice in self.checker.advice if notice not in self._advice]
        self._advice = self.checker.advice
        for code in CHECK_CODES:
            if sentences := [notice.message for notice in news if notice.code == code]:
                self._announce(code, " ".join(sentences))


def rejected_shares(results: Results) -> dict[str, float]:
    """By channel: of the epochs that have ended, the share that is in no average."""
    ended = {each.segment: each.expected - each.lost.get("unfinished", 0) for each in results.epoch_counts}
    kept: Counter[tuple[str, str]] = Counter()
    for each in results.estimates:
        kept[each.channel, each.segment] = max(kept[each.channel, each.segment], each.epochs)
    kept_by_channel: Counter[str] = Counter()
    ended_by_channel: Counter[str] = Counter()
    for (channel, segment), epochs in kept.items():
        kept_by_channel[channel] += epochs
        ended_by_channel[channel] += ended.get(segment, 0)
    return {
        name: max(0.0, 1 - kept_by_channel[name] / count) for name, count in ended_by_channel.items() if count
    }
