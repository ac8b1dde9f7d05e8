"""A segment's sound as a WAV file. The files are packed here, byte by byte, without the library that reads them."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest

from edge.api import analyze_array
from edge.findings import Findings
from edge.plans import PlanFile
from edge.report.run_page import run_main
from edge.sound_files import with_sounds
from edge.storage.layout import RunFile
from edge.wav import read_sound
from protocol import InputError, Plan, Results
from protocol.plan.same_stimulus import stimulus
from protocol.plan.sound import MAX_ENVELOPE_STEPS
from protocol.wire import codec, limits
from protocol.wire.validation import validated

RATE_HZ = 16_000
# 20 ms of silence, a burst, a gap, a vowel that rises and falls, and 200 ms of silence. A value lasts 2 ms.
ENVELOPE = [0.0] * 10 + [0.5] * 3 + [0.0] * 7 + [*np.linspace(0.1, 1, 10), *np.linspace(0.9, 0.1, 20)]


def tone(envelope, rate_hz=RATE_HZ, silence_s=0.2):
    time_s = np.arange(round((0.002 * len(envelope) + silence_s) * rate_hz)) / rate_hz
    levels = np.append(envelope, 0)[np.minimum(time_s / 0.002 + 1e-9, len(envelope)).astype(int)]
    return 0.6 * levels * np.sin(2 * np.pi * 1000 * time_s)


def pulse(from_s, length_s):
    time_s = np.arange(len(WORD)) / RATE_HZ
    return 0.9 * ((time_s >= from_s) & (time_s < from_s + length_s))


WORD = tone(ENVELOPE)
NOISE = np.random.default_rng(0).standard_normal(len(WORD))


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wav(*channels, bits=16, tag=1, rate_hz=RATE_HZ, extensible=False, extra=b""):
    samples = np.column_stack(channels)
    if tag == 3:
        data = samples.astype(f"<f{bits // 8}").tobytes()
    else:
        counts = np.rint(samples * 2 ** (bits - 1)).astype("<i8") + 128 * (bits == 8)
        data = counts.reshape(-1, 1).view("u1")[:, : bits // 8].tobytes()
    frame = len(channels) * bits // 8
    form = struct.pack(
        "<HHIIHH", 0xFFFE if extensible else tag, len(channels), rate_hz, rate_hz * frame, frame, bits
    )
    if extensible:
        form += struct.pack("<HHII", 22, bits, 0, tag) + bytes.fromhex("00001000800000aa00389b71")
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", form) + extra + chunk(b"data", data) + extra)


READABLE = {
    "8 bits": wav(WORD, bits=8),
    "16 bits": wav(WORD),
    "24 bits": wav(WORD, bits=24),
    "32 bits": wav(WORD, bits=32),
    "float": wav(WORD, bits=32, tag=3),
    "double": wav(WORD, bits=64, tag=3),
    "extensible": wav(WORD, WORD, bits=24, extensible=True),
    "44.1 kHz": wav(tone(ENVELOPE, 44_100), rate_hz=44_100),
    "extra chunks": wav(WORD, extra=chunk(b"bext", b"odd") + chunk(b"LIST", b"INFO")),
    "written to a pipe": b"RIFF\xff\xff\xff\xff" + wav(WORD)[8:40] + b"\xfe\xff\xff\xff" + wav(WORD)[44:],
    "quiet": wav(WORD / 200),
    "offset": wav(WORD + 0.2),
    "noise floor": wav(WORD + 0.006 * NOISE),
    "stereo in opposite phase": wav(WORD, -WORD),
    "a silent channel": wav(0 * WORD, WORD),
    "a channel of faint noise": wav(0.002 * NOISE, WORD),
    "a trigger's click": wav(pulse(0, 0.001) - pulse(0.001, 0.001), WORD / 200),
    "a trigger's long pulse": wav(WORD, pulse(0, 0.2)),
}


@pytest.mark.parametrize("form", READABLE)
def test_every_form_of_one_sound_gives_its_envelope(tmp_path, form):
    (tmp_path / "ba.wav").write_bytes(READABLE[form])
    sound = read_sound(tmp_path / "ba.wav")
    assert sound.envelope == pytest.approx(ENVELOPE, abs=0.015)
    assert not any(sound.envelope[:10])
    assert (sound.sound_s, sound.file_s) == (0.1, 0.3)


@pytest.mark.parametrize(
    ("samples", "sound_s"),
    [
        (tone([1.0] * 50, silence_s=0)[:-8], 0.0995),
        (pulse(0, 0.0001), 0.002),
        (tone([1.0] * 20 + [0.01] * 30), 0.1),
    ],
    ids=["a tone that fills the file", "a click", "a weak final consonant"],
)
def test_no_sound_is_taken_for_noise_or_a_trigger(tmp_path, samples, sound_s):
    (tmp_path / "a.wav").write_bytes(wav(samples))
    assert read_sound(tmp_path / "a.wav").sound_s == sound_s


UNREADABLE = {
    "is cut short": wav(WORD)[:2000],
    "holds only silence": wav(0.1 + np.sign(NOISE) / 2**15),
    "holds no samples": wav(WORD[:0]),
    "is not a WAV file": b"ID3\x04" + bytes(500),
    "is compressed or damaged": wav(WORD, tag=0x55),
    "not numbers": wav(np.append(WORD, np.nan), bits=32, tag=3),
    "sampled at 500 Hz": wav(WORD, rate_hz=500),
    "has different sounds": wav(WORD, WORD[::-1]),
    "has a click on channel 2 at 0.020 s": wav(WORD, pulse(0.02, 0.001)),
}


def load(folder, keys, content=READABLE["16 bits"], duration_s=1.0):
    (folder / "sounds").mkdir(exist_ok=True)
    (folder / "sounds" / "ba.wav").write_bytes(content)
    text = f'[[trial]]\ntrigger = 1\n[[trial.segment]]\nname = "a"\nduration_s = {duration_s}\n{keys}\n'
    (folder / "plan.toml").write_text(text)
    return PlanFile.load(folder / "plan.toml").plan


NAMED = 'sound_file = "sounds/ba.wav"'


@pytest.mark.parametrize("cause", UNREADABLE)
def test_a_file_that_gives_no_clear_sound_is_refused_with_the_plans_line(tmp_path, cause):
    with pytest.raises(InputError, match=rf"^\S+plan.toml, line 6: \S+ba.wav .*{cause}[^\n]*; [^\n]+$"):
        load(tmp_path, NAMED, UNREADABLE[cause])


def test_no_damage_to_the_header_gives_a_traceback(tmp_path):
    whole, refused = wav(WORD[:1600], WORD[:1600], bits=24, extensible=True), 0
    for at in range(68):
        for byte in (b"\0", b"\x01", b"\xff"):
            (tmp_path / "a.wav").write_bytes(whole[:at] + byte + whole[at + 1 :])
            try:
                assert max(read_sound(tmp_path / "a.wav").envelope) == 1
            except InputError:
                refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    "keys",
    [NAMED, r"sound_file = 'sounds\ba.wav'", f"{NAMED}\nsound_s = 0.1", f"{NAMED}\nsound_s = 0.3"],
)
def test_a_plan_reads_its_sound_from_beside_its_own_file(tmp_path, keys):
    (segment,) = load(tmp_path, keys).segments
    assert segment.sound_s == 0.1
    assert segment.sound_envelope == pytest.approx(ENVELOPE, abs=0.001)


@pytest.mark.parametrize(
    ("keys", "duration_s", "message"),
    [
        ('sound_file = "ba.wav"', 1, "line 6: can't read .*ba.wav: No such file"),
        (r'sound_file = "sounds\ba.wav"', 1, "write / in place of each backslash"),
        ('sound_file = " "', 1, "sound_file is empty"),
        ("sound_file = 3", 1, "sound_file should be a valid string"),
        (f"{NAMED}\nrate_pps = 900", 1, "both rate_pps and sound_file"),
        (f"{NAMED}\nsound_s = 0.05", 1, "sound_s is 0.05, but sounds/ba.wav sounds for 0.1 s"),
        (f"{NAMED}\nsound_s = 0.5", 1, "sound_s is 0.5, but"),
        (NAMED, 0.09, "sounds for 0.1 s, and its segment's duration_s is 0.09"),
        ("sound_envelope = [0.5, 1]\nsound_s = 0.4", 1, "spans 0.004 s, and sound_s is 0.4"),
        ("sound_envelope = [0, 0]", 1, "0 throughout"),
        ("sound_envelope = [0.5, 1]\nrate_pps = 900", 1, "both rate_pps and sound"),
        (f"sound_envelope = {[1] * 10}", 0.01, "outlasts it"),
    ],
)
def test_keys_that_contradict_the_sound_are_refused(tmp_path, keys, duration_s, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, keys, duration_s=duration_s)


def test_a_sound_may_outlast_its_segment_by_a_rounding_error(tmp_path):
    assert load(tmp_path, NAMED, duration_s=0.099).segments[0].sound_s == 0.099


def test_a_plan_is_whole_without_its_file_on_the_wire_and_in_a_stored_run(tmp_path):
    plan = load(tmp_path, NAMED)
    (tmp_path / "sounds" / "ba.wav").unlink()
    sent = codec.unpack(codec.pack({"plan": plan.model_dump(mode="json", exclude_unset=True)}), "it")["plan"]
    assert validated(Plan, with_sounds(sent, tmp_path, str), "it", "malformed") == plan
    run = RunFile(run="r", label="", started="", version="", plan=plan, settings={})
    assert RunFile.model_validate_json(run.model_dump_json()).plan == plan
    assert "sound_envelope" not in repr(plan)
    without = run.model_copy(update={"plan": load(tmp_path, "")})
    assert not any(
        "sound" in key for key in json.loads(without.model_dump_json())["plan"]["trial"][0]["segment"][0]
    )


def fields_of(*segments):
    named = [{"name": f"{at:0100}", "duration_s": 1.0} | each for at, each in enumerate(segments)]
    return {"trial": [{"trigger": 1, "segment": named}]}


def test_a_request_that_names_a_file_is_refused_though_the_file_is_there(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(WORD))
    with pytest.raises(InputError, match="sound_file comes without its sound_envelope"):
        validated(Plan, fields_of({"sound_file": str(tmp_path / "a.wav")}), "the request", "malformed")


def test_the_most_sound_that_a_plan_may_have_fits_in_a_request(tmp_path):
    name, steps = "s" * 200 + ".wav", MAX_ENVELOPE_STEPS // 64
    (tmp_path / name).write_bytes(wav(tone([0.5, 1] * (steps // 2))))
    fields = fields_of(*[{"sound_file": name}] * 64)
    plan = Plan.model_validate(with_sounds(fields, tmp_path, str))
    assert 170_000 < len(codec.pack(plan.model_dump(mode="json"))) < limits.MAX_REQUEST_BYTES - 10_000
    (tmp_path / name).write_bytes(wav(tone([1] * (steps + 1))))
    with pytest.raises(InputError, match="at most 40 s together"):
        with_sounds(fields, tmp_path, str)


def test_two_files_are_two_stimuli_though_their_envelopes_agree():
    """An envelope doesn't show a tone's frequency."""
    keys = [{"sound_file": name, "sound_envelope": [0.5, 1]} for name in ("low.wav", "low.wav", "high.wav")]
    assert len(set(map(stimulus, Plan.model_validate(fields_of(*keys)).segments[:2]))) == 1
    assert len(set(map(stimulus, Plan.model_validate(fields_of(*keys)).segments))) == 2


def test_a_plan_that_is_a_dict_reads_from_the_working_directory_and_stays_as_it_was(tmp_path, monkeypatch):
    (tmp_path / "ba.wav").write_bytes(wav(WORD))
    fields = fields_of({"sound_file": Path("ba.wav"), "measures": ["acc"]})
    samples_uv = np.random.default_rng(0).standard_normal((1, 1000))

    def epochs():
        results = analyze_array(samples_uv, fields, sample_rate_hz=250, channels=["Cz"], triggers=[(250, 1)])
        return results.estimates[0].epochs

    with pytest.raises(InputError, match=r"the plan: can't read ba\.wav"):
        epochs()
    monkeypatch.chdir(tmp_path)
    assert epochs() == 1
    assert "sound_envelope" not in fields["trial"][0]["segment"][0]


def test_a_report_names_the_file_and_leaves_out_its_envelope(tmp_path):
    text = "".join(run_main(Findings("a run", Results(), load(tmp_path, NAMED))).itertext())
    assert '"sound_file": "sounds/ba.wav"' in text
    assert "sound_envelope" not in text
