"""Public recordings that some studies use. They aren't shipped: `--data` names a folder that holds them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from edge.engine.arrays import Floats

EEG_RATE_HZ = 1000.0
EEG_FILE = "peegy/eog_blinks_valderrama_et_al_2018.mat"
NERVE_FILE, NERVE_PEAKS_FILE = "abr/CAP-139-5", "abr/CAP-139-5-peaks.txt"


def blinking_eeg(data_dir: Path | None) -> Floats | None:
    """One channel of EEG with blinks, in µV (Valderrama et al. 2018, as shipped in peegy)."""
    if data_dir is None or not (data_dir / EEG_FILE).exists():
        return None
    eeg_uv: Floats = loadmat(data_dir / EEG_FILE)["y"].ravel().astype(np.float64)
    return eeg_uv


@dataclass(frozen=True)
class NerveResponse:
    """An averaged compound action potential at 100 kHz, with the peaks that its authors picked (bburan/abr)."""

    level_db: float
    values_uv: Floats
    p1_ms: float
    n1_ms: float


def nerve_responses(data_dir: Path | None) -> list[NerveResponse]:
    """One for each level."""
    if data_dir is None or not (data_dir / NERVE_FILE).exists():
        return []
    header, body = (data_dir / NERVE_FILE).read_text("latin-1").split(":DATA")
    levels_db = [float(level) for level in header.split(":LEVELS:")[1].split(";") if level.strip()]
    values = np.array(body.split(), np.float64).reshape(-1, len(levels_db))
    rows = [
        line.split() for line in (data_dir / NERVE_PEAKS_FILE).read_text().splitlines() if line[:1].isdigit()
    ]
    return [
        NerveResponse(float(row[0]), values[:, levels_db.index(float(row[0]))], float(row[3]), float(row[5]))
        for row in rows
    ]
