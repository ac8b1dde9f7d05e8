"""A rough, quick stand-in for a listener's EEG that answers the device, with the ways in which a rig goes blind.

It shares nothing with the simulator, so the monitor is also tried on an artifact of another shape.
"""

import numpy as np
from scipy.signal import lfilter

from protocol.triggers.status_word import CMS_IN_RANGE
from protocol.wire.block import Block, Stream

RATE_HZ = 8192
HEALTHY = 1 << 23 | CMS_IN_RANGE
CHANNELS = ("Fz", "MaL", "MaR")
_LAGS_MS = np.arange(128) / RATE_HZ * 1000
_NOISE_UV = lfilter([0.9], [1, -0.98], np.random.default_rng(0).normal(size=(5 * RATE_HZ + 777, 3)), axis=0)


class Eeg:
    """`fault` is one of "coil off", "no triggers", "replay", "bridged", "flat", "scaled", "off the head", "swapped"."""

    def __init__(self, from_s):
        self.stream, self.status_word = Stream("eeg", float(RATE_HZ), CHANNELS, 1.0), HEALTHY
        self.fault, self.delay_s = None, 0.002
        self.compliance_ua, self.sag, self.twitch_above_ua = np.inf, 0.0, np.inf
        self.twitch_uv = 10.0, 10.0  # after a cathodic pulse, and after an anodic one
        self._next = round(from_s * RATE_HZ)
        self._ahead_uv, self._lines = np.zeros((0, 3)), np.zeros(0, np.uint32)

    def record(self, until_s, trains, marks):
        first, count = self._next, round(until_s * RATE_HZ) - self._next
        room = max(0, count + int((self.delay_s + 0.05) * RATE_HZ) - len(self._lines))
        self._ahead_uv = np.vstack([self._ahead_uv, np.zeros((room, 3))])
        self._lines = np.append(self._lines, np.zeros(room, np.uint32))
        if self.fault == "replay":  # an old file of the tests' usual stimulus
            old_s = np.arange(np.ceil(first / RATE_HZ * 500), (first + count) / RATE_HZ * 500) / 500
            self._draw(old_s, np.full(len(old_s), 150.0), np.full(len(old_s), -1))
            triggers = [(at_s, 1) for at_s in old_s[np.rint(old_s * 500) % 250 == 0]]
        else:
            for train in trains if self.fault != "coil off" else ():
                sagged = 1 - self.sag * np.minimum(1, (train.onsets_s - train.start_s) / 0.5)
                currents_ua = np.minimum(train.currents_ua, self.compliance_ua) * sagged
                self._draw(train.onsets_s, currents_ua, train.signs)
            triggers = [(mark.at_s, mark.code) for mark in marks if self.fault != "no triggers"]
        for at_s, code in triggers:
            at = int((at_s + self.delay_s) * RATE_HZ) - first
            self._lines[at : at + 8] = code
        values_uv, lines = self._ahead_uv[:count], self._lines[:count]
        self._ahead_uv, self._lines, self._next = self._ahead_uv[count:], self._lines[count:], first + count
        noise_uv = _NOISE_UV.take(np.arange(first, first + count), axis=0, mode="wrap")
        return Block(
            self.stream, first, self._spoiled(values_uv, noise_uv), lines | np.uint32(self.status_word)
        )

    def _draw(self, onsets_s, currents_ua, signs):
        at = (onsets_s + self.delay_s) * RATE_HZ - self._next
        whole = np.ceil(at).astype(int)
        since_ms = _LAGS_MS + ((whole - at) / RATE_HZ * 1000)[:, None]
        artifact_uv = (-signs * currents_ua)[:, None] * (np.exp(-since_ms / 0.6) - np.exp(-since_ms / 0.1))
        along = (since_ms - 7.0) / 0.7
        sizes_uv = np.where(signs < 0, *self.twitch_uv) * (currents_ua > self.twitch_above_ua)
        twitch_uv = sizes_uv[:, None] * along * np.exp(-0.5 * along**2)
        samples, size = (whole[:, None] + np.arange(len(_LAGS_MS))).ravel(), len(self._lines)
        artifact_uv, twitch_uv = (
            np.bincount(samples, each.ravel(), size) for each in (artifact_uv, twitch_uv)
        )
        self._ahead_uv += np.outer(artifact_uv, [0.02, 1, -0.2]) + np.outer(twitch_uv, [0, 1, 0.1])

    def _spoiled(self, locked_uv, noise_uv):
        values_uv = locked_uv + noise_uv
        if self.fault == "bridged":
            values_uv[:, 2] = values_uv[:, 0] + 0.05 * noise_uv[:, 2]
        elif self.fault == "flat":
            values_uv[:, 2] = 262_000.0
        elif self.fault == "scaled":
            values_uv *= 1e-2
        elif self.fault == "off the head":
            values_uv[:, 2] = values_uv[:, 0] + noise_uv[:, 2]
        elif self.fault == "swapped":
            values_uv = values_uv[:, [1, 0, 2]]
        return np.ascontiguousarray(values_uv, np.float32)
