"""The manual's way from a BrainVision file to a verdict, as it is printed."""

import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pybv

from edge.cli.main import main
from tests.edge.engine.test_cortical_sounds import RATE_HZ, adult, gate

PAGE = (Path(__file__).parents[2] / "docs" / "cortical.md").read_text("utf-8")
# Each channel's share of the response, and its pedestal in µV.
HEAD = {"Cz": (1, 4), "Fz": (0.9, 3), "C3": (0.6, 12), "C4": (0.6, 1), "Pz": (0.4, 3), "Oz": (0, 2)}
HEAD |= {"T7": (0, 35), "T8": (0, -3), "M1": (-0.3, 70), "M2": (-0.3, -8)}


def blocks(language):
    return [textwrap.dedent(each) for each in re.findall(rf"```{language}\n(.*?) *```", PAGE, re.DOTALL)]


def test_the_page_goes_from_a_brainvision_file_to_a_detected_response(tmp_path, monkeypatch, capsys):
    onsets = RATE_HZ + 300 * np.arange(40)
    eeg_uv = np.random.default_rng(0).normal(0, 4, (len(HEAD), onsets[-1] + 2 * RATE_HZ))
    for onset in onsets:
        eeg_uv[:, onset : onset + RATE_HZ] += np.array(list(HEAD.values())) @ [adult(), gate(0.03)]
    events = np.column_stack([onsets, np.ones_like(onsets)])
    pybv.write_brainvision(
        data=1e-6 * eeg_uv,
        sfreq=RATE_HZ,
        ch_names=list(HEAD),
        fname_base="tokens",
        folder_out=tmp_path,
        events=events,
    )
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(*blocks("toml"))
    for command in "".join(blocks("sh")).splitlines():
        assert main(shlex.split(command)[1:]) == 0
    latency_ms = re.search(r"(?m)^m +acc +DETECTED .* ([\d.]+)$", capsys.readouterr().out)[1]
    assert abs(float(latency_ms) - 110) < 10
    assert "Across the scalp" in Path("tokens.html").read_text("utf-8")
