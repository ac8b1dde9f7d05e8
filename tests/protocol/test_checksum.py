"""Any changed byte of a JSON document or line is noticed, and what has no checksum still passes."""

import io
import json
import zlib

import pytest

from protocol.checksum import changed_lines, is_changed, with_checksum

FIELDS = {"version": 1, "label": "Zoë", "amplitude_uv": 0.25}


def with_one_byte_changed(content):
    for at, old in enumerate(content):
        yield from (content[:at] + bytes([new]) + content[at + 1 :] for new in range(256) if new != old)


@pytest.mark.parametrize("indent", [None, 2])
def test_every_change_of_one_byte_in_a_document_is_noticed(indent):
    content = with_checksum(json.dumps(FIELDS, indent=indent, ensure_ascii=False))
    covered = content[: content.rindex(b'"checksum"')]
    assert json.loads(content) == FIELDS | {"checksum": f"crc32:{zlib.crc32(covered):08x}"}
    assert not is_changed(content, required=True)
    assert all(map(is_changed, with_one_byte_changed(content)))


def test_a_document_that_a_program_edited_and_saved_is_changed():
    fields = json.loads(with_checksum(json.dumps(FIELDS))) | {"amplitude_uv": 0.35}
    assert is_changed(json.dumps(fields, indent=4, sort_keys=True).encode())


@pytest.mark.parametrize("label", ["A", "checksum", '"checksum":"crc32:00000000"}'])
def test_a_document_without_a_checksum_passes_unless_one_is_required(label):
    content = json.dumps({"label": label, "pattern": {"checksum": 0.5}}).encode()
    assert not is_changed(content)
    assert is_changed(content, required=True)


def test_every_change_of_one_byte_in_a_log_is_noticed_but_a_cut_last_line_is_not():
    log = with_checksum('{"n":1}') + with_checksum('{"n":2}')
    assert all(list(changed_lines(io.BytesIO(changed))) for changed in with_one_byte_changed(log))
    assert not any(list(changed_lines(io.BytesIO(log[:size]))) for size in range(len(log) + 1))
    assert list(changed_lines(io.BytesIO(b'{"n":0}\n' + log.replace(b'"n":2', b'"n":3')))) == [3]
