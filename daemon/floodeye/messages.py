"""Parse any message of a station by its topic, and give the JSON Schema of each."""

import json
import re
from typing import Any

from pydantic import (
    TypeAdapter,
    ValidationError,
)
from pydantic.json_schema import GenerateJsonSchema

from floodeye.config.model import Config
from floodeye.errors import FloodeyeError
from floodeye.payloads import (
    AlarmPayload,
    EvidencePayload,
    FlowPayload,
    LevelPayload,
    SnapshotPayload,
    StatusPayload,
    WavesPayload,
)
from floodeye.remote.messages import (
    Command,
    CommandResult,
    ConfigSet,
    ConfigState,
    describe_validation_error,
)
from floodeye.remote.signing import Envelope

Incoming = (
    LevelPayload
    | WavesPayload
    | AlarmPayload
    | SnapshotPayload
    | StatusPayload
    | ConfigState
    | CommandResult
)

# By topic: the model, the field that a `+` stands for, and the most bytes.
_TOPICS: dict[str, tuple[type[Incoming], str | None, int]] = {
    "level/+": (LevelPayload, "gauge", 16_000),
    "flow/+": (FlowPayload, "gauge", 16_000),
    "waves/+": (WavesPayload, "rig", 32_000),
    "alarm/+": (AlarmPayload, "alarm", 32_000),
    "snapshot/+": (SnapshotPayload, "camera", 500_000),
    "evidence/+": (EvidencePayload, "camera", 500_000),
    "status": (StatusPayload, None, 500_000),
    "config/state": (ConfigState, None, 500_000),
    "command/result": (CommandResult, None, 64_000),
}
_TOPIC = re.compile(r"floodeye/(?P<station>[^/]+)/(?P<tail>(?P<head>[^/]+)(?:/(?P<id>[^/]+))?)")


class MalformedError(FloodeyeError):
    """A message is not what its topic promises. The text is short, and fit to log."""


def read_message(topic: str, payload: bytes) -> Incoming | None:
    """Parse and validate a message. Return None if it is empty or its topic has no model.

    A broker holds a station to its topics, so a payload must agree with its topic on whose it is.
    """
    parts = _TOPIC.fullmatch(topic)
    if not parts or not payload:
        return None
    known = _TOPICS.get(f"{parts['head']}/+") if parts["id"] else None
    if not (known := known or _TOPICS.get(parts["tail"])):
        return None
    model, id_field, limit_bytes = known
    message = _validated(model, payload, limit_bytes)
    for field, named in (("station", parts["station"]), (id_field, parts["id"])):
        if field and getattr(message, field) != named:
            raise MalformedError(f"{field}: it is not the one in the topic")
    return message


def _validated(model: type[Incoming], payload: bytes, limit_bytes: int) -> Incoming:
    if len(payload) > limit_bytes:
        raise MalformedError(f"{len(payload):,} bytes, over the limit of {limit_bytes:,}")
    try:
        return model.model_validate_json(payload)
    except ValidationError as error:
        raise MalformedError(describe_validation_error(error)) from None


# `floodeye schema --out schemas` renews the copies of these schemas.
MODELS: dict[str, Any] = {
    "level": LevelPayload,
    "waves": WavesPayload,
    "alarm": AlarmPayload,
    "snapshot": SnapshotPayload,
    "status": StatusPayload,
    "envelope": Envelope,
    "config-set": ConfigSet,
    "config-state": ConfigState,
    "command": Command,
    "command-result": CommandResult,
    "config": Config,
}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False  # it would only repeat the name


def json_schema(name: str) -> dict[str, Any]:
    """Return the JSON Schema of one of `MODELS`."""
    schema = TypeAdapter(MODELS[name]).json_schema(schema_generator=_Generator)
    return {"$schema": _Generator.schema_dialect, **schema, "title": f"floodeye {name}"}


def schema_text(name: str) -> str:
    """Return a schema as it is saved in `schemas/`."""
    return json.dumps(json_schema(name), indent=2) + "\n"
