"""Line and point plots as inline SVG."""

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.report.markup import el

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7")
INK, GREY = "#1d2733", "#8792a0"

Range = tuple[float, float]

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 360, 58, 12, 10, 38  # a phone's width, and room for the axes' labels
_MAX_POINTS = 600  # two for each unit of width


def span(*values: ArrayLike, margin: float = 0.08) -> Range:
    """A range that holds every finite value, with a margin at each end that isn't zero."""
    flat = np.concatenate([np.zeros(0), *(np.asarray(each, float).ravel() for each in values)])
    flat = flat[np.isfinite(flat)]
    low, high = (float(flat.min()), float(flat.max())) if len(flat) else (0.0, 1.0)
    if high - low < 1e-9 * max(1.0, abs(high)):
        return low - max(1.0, abs(low) / 10) * bool(low), high + max(1.0, abs(high) / 10)
    return low - margin * (high - low) * bool(low), high + margin * (high - low)


def ticks(limits: Range, most: int) -> list[float]:
    """Round values within `limits`."""
    rough = (limits[1] - limits[0]) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    return [step * n for n in range(math.ceil(limits[0] / step), math.floor(limits[1] / step + 1e-9) + 1)]


def _thinned(ys: NDArray[np.float64]) -> NDArray[np.intp]:
    """Indices that keep each stretch's extremes, so that a narrow spike is still drawn."""
    if len(ys) <= _MAX_POINTS:
        return np.arange(len(ys))
    pieces = np.array_split(np.arange(len(ys)), _MAX_POINTS // 2)
    return np.unique([piece[pick(ys[piece])] for piece in pieces for pick in (np.argmin, np.argmax)])


def _tick_text(value: float) -> str:
    return f"{value:.6g}".replace("-", "−")


class Chart:
    """One pair of axes. Whatever is drawn beyond them is cut off."""

    def __init__(self, x_label: str, x: Range, y_label: str, y: Range, height: int = 220) -> None:
        self._x, self._y = x, y
        width, inner = _WIDTH - _LEFT - _RIGHT, height - _TOP - _BOTTOM
        self._size = width, inner
        self._area, self._over = el("svg", width=width, height=inner), el("g")
        axes = el("g", transform=f"translate({_LEFT} {_TOP})")
        for value in ticks(y, max(5, inner // 28)):
            at = self._point(x[0], value)[1]
            axes.append(el("line.grid" if value else "line.zero", x1=0, x2=width, y1=at, y2=at))
            axes.append(el("text.tick", _tick_text(value), x=-6, y=at + 3.5, text_anchor="end"))
        for value in ticks(x, 7):
            at = self._point(value, y[0])[0]
            axes.append(el("line.axis", x1=at, x2=at, y1=inner, y2=inner + 4))
            axes.append(el("text.tick", _tick_text(value), x=at, y=inner + 16, text_anchor="middle"))
        axes.append(el("line.axis", x1=0, x2=width, y1=inner, y2=inner))
        axes.append(el("text", x_label, x=width / 2, y=inner + 32, text_anchor="middle"))
        axes.append(
            el("text", y_label, x=-inner / 2, y=12 - _LEFT, transform="rotate(-90)", text_anchor="middle")
        )
        axes.extend([self._area, self._over])
        label = f"{y_label} against {x_label}"
        self.svg: Element = el("svg", axes, viewBox=f"0 0 {_WIDTH} {height}", role="img", aria_label=label)

    def line(self, xs: ArrayLike, ys: ArrayLike, colour: str, style: str = "solid") -> None:
        """`style` is solid, dashed, thin or broad. A value that isn't known breaks the line."""
        x, y = np.asarray(xs, float), np.asarray(ys, float)
        keep, steps, command = _thinned(y), [], "M"
        for at_x, at_y in zip(x[keep].tolist(), y[keep].tolist(), strict=True):
            if math.isfinite(at_y):
                steps.append("{}{:.1f} {:.1f}".format(command, *self._point(at_x, at_y)))
            command = "L" if math.isfinite(at_y) else "M"
        self._area.append(el(f"path.{style}", d="".join(steps), stroke=colour))

    def dot(self, x: float, y: float, colour: str, tip: str, error: float = 0, filled: bool = True) -> None:
        """`tip` shows under the pointer."""
        if error:
            self.line([x, x], [y - error, y + error], colour)
        cx, cy = self._inside(x, y)
        fill = colour if filled else "white"
        self._over.append(el("circle", el("title", tip), cx=cx, cy=cy, r=3.6, stroke=colour, fill=fill))

    def bound(self, x: float, y: float, tip: str) -> None:
        """An upper limit: a triangle that points down from it."""
        outline = "M{:.1f} {:.1f}h4l-4 7l-4 -7z".format(*self._inside(x, y))
        self._over.append(el("path", el("title", tip), d=outline, stroke=GREY))

    def label(self, x: float, y: float, text: str, colour: str = INK, below: bool = False) -> None:
        at_x, at_y = self._inside(x, y)
        anchor = (
            "start" if at_x < 3 * len(text) else "end" if at_x > self._size[0] - 3 * len(text) else "middle"
        )
        at_y += 15 if below else -8
        self._over.append(el("text.label", text, x=at_x, y=max(0.0, at_y), fill=colour, text_anchor=anchor))

    def rule(self, x: float, colour: str) -> None:
        self.line([x, x], self._y, colour, "dashed")

    def shade(self, start: float, stop: float, colour: str = GREY) -> None:
        left, right = (self._inside(x, self._y[0])[0] for x in (start, stop))
        band = el("rect.shade", x=left, y=0, width=max(0.0, right - left), height=self._size[1], fill=colour)
        self._area.insert(0, band)

    def bar(self, start: float, stop: float, text: str) -> None:
        """Mark a stretch along the foot of the plot. `text` follows it, or stands over its end if there is no room."""
        (left, foot), (right, _) = self._inside(start, self._y[0]), self._inside(stop, self._y[0])
        self._area.append(el("rect.bar", x=left, y=foot - 4, width=max(1.0, right - left), height=4))
        if right + 7 * len(text) < self._size[0]:
            self._over.append(el("text.tick.clear", text, x=right + 4, y=foot - 2))
        else:
            self._over.append(el("text.tick.clear", text, x=right, y=foot - 7, text_anchor="end"))

    def _point(self, x: float, y: float) -> tuple[float, float]:
        (x0, x1), (y0, y1), (width, height) = self._x, self._y, self._size
        down = min(max((y1 - y) / (y1 - y0), -100.0), 100.0)
        return float((x - x0) / (x1 - x0) * width), float(down * height)

    def _inside(self, x: float, y: float) -> tuple[float, float]:
        return self._point(min(max(x, self._x[0]), self._x[1]), min(max(y, self._y[0]), self._y[1]))


def legend(entries: Sequence[tuple[str, str]]) -> Element:
    """Pairs of a name and its colour."""
    return el("p.legend", *(el("span", el("i", style=f"background:{c}"), name) for name, c in entries))


def sparkline(values: ArrayLike, limit: float, colour: str) -> Element:
    """A trace with no axes, cut off at `limit` either way."""
    width, height = 240, 30
    ys = height / 2 * (1 - np.clip(np.asarray(values, float) / limit, -1, 1))
    steps = "L".join(f"{x:.1f} {y:.1f}" for x, y in zip(np.linspace(0, width, len(ys)), ys, strict=True))
    path = el("path", d=f"M{steps}", stroke=colour)
    return el("svg.trace", path, viewBox=f"0 0 {width} {height}", role="img", aria_label="trace")
