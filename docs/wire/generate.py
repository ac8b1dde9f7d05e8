"""Writes the JSON Schemas and the example messages in this folder, from the models and the codec.

python docs/wire/generate.py
"""

import json
from pathlib import Path

import msgpack
import numpy as np
from pydantic import BaseModel, create_model
from pydantic.json_schema import GenerateJsonSchema

from protocol import adapter, stimulation
from protocol.plan import Plan
from protocol.results import Condition, Estimate, Notice, Results
from protocol.results.events import EstimateUpdate, SignalHeader
from protocol.stimulation.fitting import FitResult, FitSettings
from protocol.wire import codec, messages, stimulation_ops
from protocol.wire.block import Block, Stream

REQUESTS = {
    "start": messages.StartRequest,
    "runs": messages.RunsRequest,
    "show": messages.StoredRunRequest,
    "reanalyze": messages.ReanalyzeRequest,
    "arm": stimulation_ops.ArmRequest,
    "lease": stimulation_ops.LeaseRequest,
    "play": stimulation_ops.PlayRequest,
    "fit": stimulation_ops.FitRequest,
    "fitting": stimulation_ops.FittingRequest,
    "twitches": stimulation_ops.TwitchesRequest,
    "forget_twitch": stimulation_ops.ForgetTwitchRequest,
    "abort": stimulation_ops.AbortRequest,
    "reset": stimulation_ops.ResetRequest,
}
MODELS: dict[str, type[BaseModel]] = {
    "plan": Plan,
    "results": Results,
    "status": messages.Status,
    "limits": stimulation.Limits,
    "fit-settings": FitSettings,
    "fit-result": FitResult,
    "twitches": stimulation.RememberedTwitches,
    "sample-header": messages.SampleHeader,
    "request": messages.Request,
    "reply": messages.Reply,
    "adapter-request": adapter.AdapterRequest,
    "adapter-reply": adapter.AdapterReply,
    **{f"request-{op}": model for op, model in REQUESTS.items()},
    **{
        f"topic-{topic}": create_model(topic, __base__=(model, messages.Envelope), __doc__=model.__doc__)
        for topic, model in messages.TOPICS.items()
    },
}


BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class Schemas(GenerateJsonSchema):
    def field_title_should_be_set(self, schema):
        return False

    def generate_inner(self, schema):
        """pydantic leaves a bound under its own name where it follows a validator."""
        return {BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}


def examples() -> dict[str, tuple[str, list]]:
    """By name, the schema of each example's map, and its frames."""
    stream = Stream("example", 262144.0, ("Fz", "MaL", "MaR"), 1 / 32)
    counts = np.array([[32, -32, 640000], [33, -1, -8388607]], np.int32)
    packed = np.ascontiguousarray(counts.view(np.uint8).reshape(2, 3, 4)[:, :, :3])
    status = np.array([0x100000, 0x100001], np.uint32)
    segment = {"name": "am40", "duration_s": 1.024, "rate_pps": 900.390625, "modulation_hz": 40.0390625}
    plan = {
        "montage": {"reference": "Fz"},
        "trial": [{"trigger": 1, "segment": [segment | {"measures": ["assr"]}]}],
    }
    what = {"segment": "am40", "measure": "assr", "channel": "MaR", "harmonic": 1, "method": "auto"}
    values = {"frequency_hz": 40.0390625, "amplitude_uv": 0.47, "phase_deg": -36.5, "noise_uv": 0.09}
    flags = {"p_value": 1e-9, "significant": True, "origin": "neural", "detected": True}
    estimate = Estimate(**what, **values, **flags, epochs=60)
    pooled = {"segments": ["am40"], "channels": ["MaL", "MaR"], "amplitude_uv": 0.47, "noise_uv": 0.08}
    condition = Condition(measure="assr", **pooled, significant=True, origin="neural", detected=True)
    signal = SignalHeader(
        **{"stream": "example", "channels": ["MaL", "MaR"], "sample_rate_hz": 16384.0, "first_sample": 64},
        **{"decimation": 16, "centre_samples": 7.5, "delay_samples": 2048},
    )

    def published(topic, body, *arrays):
        envelope = {"daemon": "d1", "run": "r1", "seq": 7}
        return f"topic-{topic}", codec.encode_publication(topic, body.model_dump() | envelope, arrays)

    refusal = {"code": "unknown_op", "message": "there is no op 'begin'"}
    return {
        "block-int32": ("sample-header", codec.encode_block(Block(stream, 0, counts, status))),
        "block-int24": ("sample-header", codec.encode_block(Block(stream, 2, packed, status))),
        "block-float32": ("sample-header", codec.encode_block(Block(stream, 4, counts.astype(np.float32)))),
        "request-start": ("request-start", [codec.pack({"id": "example-1", "op": "start", "plan": plan})]),
        "request-status": ("request", [codec.pack({"id": "example-2", "op": "status"})]),
        "request-stop": ("request", [codec.pack({"id": "example-3", "op": "stop"})]),
        "reply-ok": ("reply", [codec.pack({"id": "example-1", "ok": True, "result": {"run": "r1"}})]),
        "reply-error": ("reply", [codec.pack({"id": "example-4", "ok": False, "error": refusal})]),
        "estimate": published(
            "estimate", EstimateUpdate(estimates=[estimate], group_delays=[], conditions=[condition])
        ),
        "detection": published("detection", estimate),
        "signal": published("signal", signal, np.array([[1.5, -0.25], [1.0, 0.0]], np.float32)),
        "warning": published("warning", Notice(code="gap", message="1,024 samples were lost")),
    }


def generated() -> dict[str, str]:
    """Each file's text, by its path within this folder."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    documents = {
        f"schemas/{name}.json": dialect | model.model_json_schema(schema_generator=Schemas)
        for name, model in MODELS.items()
    }
    for name, (schema, frames) in examples().items():
        documents[f"examples/{name}.json"] = {
            "schema": f"../schemas/{schema}.json",
            "map": msgpack.unpackb(frames[schema.startswith("topic-")]),
            "frames_hex": [bytes(frame).hex() for frame in frames],
        }
    return {path: json.dumps(each, indent=1, ensure_ascii=False) + "\n" for path, each in documents.items()}


if __name__ == "__main__":
    for name, text in generated().items():
        path = Path(__file__).parent / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
