"""Other programs' formats. Values are µV of shape (channels, samples), and triggers are (sample, code)."""

import struct
import zlib

import edfio
import mne
import numpy as np
import pybv
from antio.libeep import pyeep
from eeglabio.raw import export_set
from scipy.io import loadmat, savemat


def code_line(triggers, samples, idle=0):
    line = np.full(samples, float(idle))
    for sample, code in triggers:
        line[sample : sample + 4] = code
    return line


def raw_of(values_uv, rate_hz, names, **others):
    """`others` are channels by name, each (type, values in MNE's units)."""
    types = ["eeg"] * len(names) + [kind for kind, _ in others.values()]
    rows = np.vstack([values_uv * 1e-6, *(values for _, values in others.values())])
    return mne.io.RawArray(rows, mne.create_info([*names, *others], rate_hz, types), verbose="error")


def fif(folder, values_uv, rate_hz, names, triggers, name="rec_raw.fif"):
    stim = ("stim", code_line(triggers, values_uv.shape[1]))
    raw_of(values_uv, rate_hz, names, STI101=stim).save(folder / name, verbose="error")
    return folder / name


def fif_gz(*args):
    return fif(*args, name="rec_raw.fif.gz")


def brainvision(folder, values_uv, rate_hz, names, triggers, **options):
    events = np.array(triggers, int).reshape(-1, 2)
    pybv.write_brainvision(
        data=values_uv * 1e-6,
        sfreq=rate_hz,
        ch_names=list(names),
        fname_base="rec",
        folder_out=folder,
        events=events,
        **options,
    )
    return folder / "rec.vhdr"


def eeglab(folder, values_uv, rate_hz, names, triggers, lengths=None):
    samples, texts = zip(*triggers, strict=True)
    events = [
        list(map(str, texts)),
        np.array(samples) / rate_hz,
        np.array(lengths or [0] * len(texts)) / rate_hz,
    ]
    export_set(str(folder / "rec.set"), values_uv * 1e-6, rate_hz, list(names), annotations=events)
    return folder / "rec.set"


def changed_set(path, **fields):
    savemat(path, {key: value for key, value in loadmat(path).items() if key[0] != "_"} | fields)
    return path


def persyst(folder, values_uv, rate_hz, names, triggers, sample_times=("0=0",)):
    lines = [
        "[FileInfo]", "File=rec.dat", "FileType=Interleaved", f"SamplingRate={rate_hz}", "HeaderLength=0",
        "Calibration=0.001", f"WaveformCount={len(names)}", "DataType=7",
        "[Patient]", "Sex=m", "Hand=r", "BirthDate=01/01/00", "TestDate=05/06/2024", "TestTime=07:08:09",
        "[ChannelMap]", *(f"{name}={number}" for number, name in enumerate(names, 1)),
        "[SampleTimes]", *sample_times,
        "[Comments]", *(f"{at / rate_hz},0,0,0,{code}" for at, code in triggers),
    ]  # fmt: skip
    (folder / "rec.lay").write_text("\n".join(lines) + "\n")
    np.rint(values_uv.T * 1000).astype("<i4").tofile(folder / "rec.dat")
    return folder / "rec.lay"


def edf(folder, values_uv, rate_hz, names, triggers, kind=edfio.Edf, notes=()):
    """`notes` are further annotations, as (onset, duration, text)."""
    signal = edfio.EdfSignal if kind is edfio.Edf else edfio.BdfSignal
    signals = [
        signal(row, rate_hz, label=name, physical_dimension="uV")
        for name, row in zip(names, values_uv, strict=True)
    ]
    marks = [*((at / rate_hz, None, str(code)) for at, code in triggers), *notes]
    path = folder / f"rec.{kind.__name__.lower()}"
    kind(signals, annotations=[edfio.EdfAnnotation(*each) for each in marks] or None).write(path)
    return path


def bdf(*args, **options):
    return edf(*args, kind=edfio.Bdf, **options)


def eeglab_fdt(folder, values_uv, *args):
    values_uv.T.astype("<f4").tofile(folder / "rec.fdt")
    return changed_set(eeglab(folder, values_uv, *args), data="rec.fdt")


def ant(folder, values_uv, rate_hz, names, triggers):
    """The library writes no events, so the codes are a channel."""
    channels = pyeep.create_channel_info()
    for name in [*names, "Trigger"]:
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(folder / "rec.cnt"), int(rate_hz), channels, 0)
    rows = np.vstack([values_uv, code_line(triggers, values_uv.shape[1])]).T
    for start in range(0, len(rows), 4096):
        pyeep.add_samples(file, rows[start : start + 4096].ravel().tolist(), len(names) + 1)
    pyeep.close(file)
    return folder / "rec.cnt"


def neuroscan(folder, values_uv, rate_hz, names, triggers, width=4, stated=None, block=1, others=()):
    """`stated` is the header's sample count, and `others` are events as (sample, code, keyboard, keypad byte)."""
    count, samples = values_uv.shape
    header = bytearray(900 + 75 * count)
    header[:11] = b"Version 3.0"
    struct.pack_into("<H4xH", header, 370, count, int(rate_hz))
    struct.pack_into("<i", header, 864, samples if stated is None else stated)
    struct.pack_into("<i4xi", header, 886, len(header) + width * values_uv.size, block * width * (block > 1))
    for index, name in enumerate(names):
        at = 900 + 75 * index
        struct.pack_into("<10s9xff", header, at, name.encode(), index, index**2)
        struct.pack_into("<f8xf", header, at + 59, 204.8, 1 / 32)
    events = b"".join(
        struct.pack("<HBBl", *fields, len(header) + width * count * (at + 1))
        for at, *fields in sorted([*((at, code, 0, 0) for at, code in triggers), *others])
    )
    counts = np.rint(values_uv * 32).astype(f"<i{width}").reshape(count, -1, block).transpose(1, 0, 2)
    table = struct.pack("<Bll", 1, len(events), 0) + events
    (folder / "rec.cnt").write_bytes(header + counts.tobytes() + table)
    return folder / "rec.cnt"


def curry(folder, values_uv, rate_hz, names, triggers, remarked=()):
    """`remarked` are further events, as (sample, type, last sample, remark)."""
    events = sorted([*((at, code, at, "") for at, code in triggers), *remarked])

    def section(name, rows):
        return (
            f"\n{name} START\n{name} END\n{name} START_LIST\n"
            + "".join(f"{row}\n" for row in rows)
            + f"{name} END_LIST\n"
        )

    keys = {
        "NumSamples": values_uv.shape[1],
        "NumChannels": len(names),
        "NumTrials": 1,
        "SampleFreqHz": rate_hz,
        "SampleTimeUsec": 1e6 / rate_hz,
        "DataByteOrder": "INTEL",
        "AmplifierInfo": "",
    } | {f"Start{part}": 1 for part in ("Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    (folder / "rec.cdt.dpa").write_text(
        "".join(f"{key} = {value}\n" for key, value in keys.items())
        + f"DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = {len(names)}\nDEVICE_PARAMETERS END\n"
        + section("LABELS", names)
        + section("SENSORS", [f"{10 * index} 50 60" for index in range(len(names))])
        + section("IMPEDANCE_VALUES", [" ".join(["5"] * len(names))])
        + section("EPOCH_INFORMATION", [])
    )
    (folder / "rec.cdt.cef").write_text(
        section("NUMBER_LIST", [f"{at} 0 {kind} -1 {at} {end} 0 0 0 0 0" for at, kind, end, _ in events])
        + section("REMARK_LIST", [remark for *_, remark in events])
    )
    values_uv.T.astype("<f4").tofile(folder / "rec.cdt")
    return folder / "rec.cdt"


def _chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf_stream(number, name, kind, rate_hz, rows, stamps_s, channels=(), offset_s=0.0, desc="", closed=True):
    """`rows` is an array (samples, channels), or a list of words. `channels` are dicts of XML elements."""
    words, key = isinstance(rows, list), struct.pack("<I", number)
    form = "string" if words else {"float64": "double64"}.get(rows.dtype.name, rows.dtype.name)
    described = "".join(
        "<channel>" + "".join(f"<{tag}>{text}</{tag}>" for tag, text in each.items()) + "</channel>"
        for each in channels
    )
    info = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if words else rows.shape[1]}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{form}</channel_format>"
        f"<desc><channels>{described}</channels>{desc}</desc></info>"
    )
    chunks = [_chunk(2, key + info.encode())]
    for start in range(0, len(rows), 1000):
        part, part_s = rows[start : start + 1000], stamps_s[start : start + 1000]
        if words:
            body = b"".join(
                struct.pack("<BdBB", 8, at, 1, len(word)) + word.encode()
                for at, word in zip(part_s, part, strict=True)
            )
        else:
            packed = np.zeros(
                len(part), [("has", "u1"), ("stamp", "<f8"), ("values", rows.dtype, rows.shape[1:])]
            )
            packed["has"], packed["stamp"], packed["values"] = 8, part_s, part
            body = packed.tobytes()
        chunks.append(_chunk(3, key + struct.pack("<BI", 4, len(part)) + body))
    chunks += [
        _chunk(4, key + struct.pack("<dd", at, offset_s)) for at in np.linspace(stamps_s[0], stamps_s[-1], 5)
    ]
    footer = _chunk(6, key + f"<info><sample_count>{len(rows)}</sample_count></info>".encode())
    return b"".join(chunks) + footer * closed


def xdf_of(folder, *streams):
    header = b"<info><version>1.0</version><datetime>2024-05-06T07:08:09+0200</datetime></info>"
    (folder / "rec.xdf").write_bytes(b"XDF:" + _chunk(1, header) + b"".join(streams))
    return folder / "rec.xdf"


def xdf(folder, values_uv, rate_hz, names, triggers):
    stamps_s = 100 + np.arange(values_uv.shape[1]) / rate_hz
    channels = [{"label": name, "unit": "microvolts"} for name in names]
    samples, codes = zip(*triggers, strict=True)
    return xdf_of(
        folder,
        xdf_stream(1, "amp", "EEG", rate_hz, values_uv.T.astype("<f4"), stamps_s, channels),
        xdf_stream(2, "cues", "Markers", 0, list(map(str, codes)), stamps_s[list(samples)]),
    )


def acq_of(folder, rate_hz, channels, markers=(), compressed=False):
    """AcqKnowledge 4.1's layout. A channel is (name, unit, divider, scale, values), a marker (sample, style, text)."""
    graph = bytearray(2400)
    struct.pack_into(">hiih4xd", graph, 0, 0, 83, len(graph), len(channels), 1000 / rate_hz)
    struct.pack_into(">i", graph, 972, compressed)
    parts = [bytes(graph)]
    for order, (name, unit, divider, scale, values) in enumerate(channels):
        fields = (154, order, name.encode(), unit.encode(), len(values), scale, 0.0, order, divider)
        parts.append(struct.pack(">ih40s22x20siddh42xh", *fields))
    parts.append(struct.pack(">i", 4))
    parts += [struct.pack(">hh", each[4].itemsize, 2 if each[4].itemsize == 2 else 1) for each in channels]
    if not compressed:
        turns = np.concatenate(
            [np.repeat(np.arange(len(each[4])) * each[2], each[4].itemsize) for each in channels]
        )
        stored = np.concatenate(
            [each[4].astype(each[4].dtype.newbyteorder(">")).view("u1") for each in channels]
        )
        parts.append(stored[np.argsort(turns, kind="stable")].tobytes())
    parts.append(struct.pack(">iii13x", 0, len(markers) + 1, len(markers)))
    parts += [
        struct.pack(">I4xh4sh", at, -1, style.encode(), len(text)) + text.encode()
        for at, style, text in markers
    ]
    parts.append(struct.pack(">i", 4))  # no journal
    if compressed:
        parts.append(bytes(52))
        for *_, values in channels:
            packed = zlib.compress(values.tobytes(), 1)
            parts.append(struct.pack(">52xii", values.nbytes, len(packed)) + packed)
    (folder / "rec.acq").write_bytes(b"".join(parts))
    return folder / "rec.acq"


def acq(folder, values_uv, rate_hz, names, triggers, compressed=False):
    channels = [
        (name, "mV", 1, 1.0, row / 1000) for name, row in zip(names, values_uv.astype(float), strict=True)
    ]
    markers = [(0, "apnd", "Segment 1"), *((at, "stim", str(code)) for at, code in triggers)]
    return acq_of(folder, rate_hz, channels, markers, compressed)


def acq_compressed(*args):
    return acq(*args, compressed=True)


WRITERS = [brainvision, fif, fif_gz, eeglab, eeglab_fdt, ant, neuroscan, curry, xdf, acq, acq_compressed]
