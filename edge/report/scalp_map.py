"""Voltages over the head as SVG: seen from above, with the nose up and the listener's left on the left."""

import base64
import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from edge.report.chart import INK
from edge.report.markup import el, figure
from edge.topography.sites import Position

Floats = NDArray[np.float64]
Palette = tuple[tuple[int, int, int], ...]
"""Red, green and blue at even steps from the most negative voltage to the most positive."""

BLUE_TO_RED: Palette = ((20, 70, 140), (110, 170, 210), (243, 240, 234), (235, 140, 105), (160, 25, 35))
GREYS: Palette = ((95, 95, 95), (235, 235, 235))

_PIXELS = 64  # across a map. The browser smooths them, and a cap has far fewer electrodes across
_MARGIN = 0.08  # of the head's radius: how far a map goes beyond its outermost electrode
# A map fades out between these distances from the nearest electrode, in head radii, of which one is 90°. So a part of
# the head that has no electrodes stays blank, and the 10-20 system, whose electrodes are 0.4 apart, leaves no hole.
_FADE_FROM = 0.5
_FADE_TO = 0.56
_MAP_UNITS = 50.0  # the radius of a map, in the SVG's units


def projected(positions_m: Sequence[Position]) -> Floats:
    """(electrodes, 2), to the right and to the front. A radius is the angle from the vertex ÷ 90°."""
    right_m, front_m, up_m = np.array(positions_m).T
    radii = np.arctan2(np.hypot(right_m, front_m), up_m) / (np.pi / 2)
    angles = np.arctan2(front_m, right_m)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def spline_weights(electrodes: Floats, places: Floats) -> Floats:
    """(places, electrodes): the thin-plate spline, which is the least bent surface through the electrodes' values.

    The surface is a plane plus one term d² log d for each electrode, where d is the distance from that electrode.
    Both arguments are (rows, 2).
    """

    def terms(points: Floats) -> Floats:
        """(points, electrodes + 3)."""
        distances = _distances(points, electrodes)
        bends = distances**2 * np.log(np.where(distances > 0, distances, 1))
        return np.column_stack([bends, np.ones(len(points)), points])

    # The first rows make the surface pass through the values. The last three leave all of any plane to the plane.
    through = terms(electrodes)
    system = np.vstack([through, np.pad(through[:, -3:].T, ((0, 0), (0, 3)))])
    return np.asarray(terms(places) @ np.linalg.pinv(system)[:, : len(electrodes)])


def scalp_map(
    positions_m: dict[str, Position], values_uv: Floats, limit_uv: float, palette: Palette, title: str
) -> Element:
    """`values_uv` is (electrodes,). The palette runs from `-limit_uv` to `limit_uv`."""
    electrodes, reach, weights, opacity = _layout(tuple(positions_m.values()))
    pixels = np.column_stack([_coloured(weights @ values_uv / limit_uv, palette), 255 * opacity])
    corner, size, head = -_MAP_UNITS, 2 * _MAP_UNITS, _MAP_UNITS / reach
    picture = _png(pixels.reshape(_PIXELS, _PIXELS, 4))
    nose = f"M{-0.14 * head:.1f} {-0.99 * head:.1f}L0 {-1.17 * head:.1f}L{0.14 * head:.1f} {-0.99 * head:.1f}"
    dots = (
        el("circle", el("title", f"{name}: {figure(value_uv, 2)} µV"), cx=x * head, cy=-y * head, r=1.2)
        for name, value_uv, (x, y) in zip(positions_m, values_uv.tolist(), electrodes.tolist(), strict=True)
    )
    return el(
        "svg.map",
        el("image", href=picture, x=corner, y=corner, width=size, height=size),
        el("circle.outline", r=head),
        el("path.outline", d=nose),
        el("g", *dots, fill=INK),
        el("text.tick", "L", x=corner, y=corner + 10),
        el("text.tick", "R", x=-corner, y=corner + 10, text_anchor="end"),
        el("text.label", title, y=15 - corner, fill=INK, text_anchor="middle"),
        viewBox="-58 -58 116 128",
        role="img",
        aria_label=f"Scalp map: {title}",
    )


def colour_scale(limit_uv: float, palette: Palette) -> Element:
    """The key to maps that were drawn with these."""
    stops = ", ".join(f"rgb{colour}" for colour in palette)
    limit = f"{limit_uv:g} µV"
    bar = el("i", style=f"background:linear-gradient(to right, {stops})")
    return el("p.scale", bar, el("span", f"−{limit}"), el("span", "0"), el("span", f"+{limit}"))


@lru_cache(maxsize=4)  # a live page draws the same cap every second
def _layout(positions_m: tuple[Position, ...]) -> tuple[Floats, float, Floats, Floats]:
    """The electrodes (electrodes, 2), the map's radius, the weights (pixels, electrodes), and opacity (pixels,)."""
    electrodes = projected(positions_m)
    reach = max(1.0, float(np.linalg.norm(electrodes, axis=1).max()) + _MARGIN)
    centres = reach * ((np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1)
    places = np.stack(np.meshgrid(centres, -centres), axis=-1).reshape(
        -1, 2
    )  # row by row, from the nose down
    opacity = np.interp(_distances(places, electrodes).min(axis=1), [_FADE_FROM, _FADE_TO], [1, 0])
    return electrodes, reach, spline_weights(electrodes, places), opacity


def _distances(points: Floats, others: Floats) -> Floats:
    """(points, others)."""
    return np.asarray(np.linalg.norm(points[:, None] - others, axis=2))


def _coloured(shares: Floats, palette: Palette) -> Floats:
    """(pixels, 3) from (pixels,), which run from -1 to 1."""
    steps = np.linspace(-1, 1, len(palette))
    return np.column_stack([np.interp(shares, steps, primary) for primary in np.array(palette).T])


def _png(pixels: Floats) -> str:
    """A data URL of (rows, columns, 4), which hold red, green, blue and opacity from 0 to 255."""

    def chunk(kind: bytes, content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    rows, columns, _ = pixels.shape
    header = struct.pack(">IIBBBBB", columns, rows, 8, 6, 0, 0, 0)  # 8 bits each, of colour with opacity
    lines = b"".join(b"\0" + row.tobytes() for row in np.rint(pixels).astype(np.uint8))  # 0: not filtered
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + chunks).decode()
