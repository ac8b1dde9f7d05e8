"""The daemon's configuration, and the rule that no other machine gets in without a key."""

import ipaddress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from edge.toml_input import load_toml
from protocol.adapter import MAX_DEVICE_LEASE_S, ProfileName
from protocol.base import Strict
from protocol.errors import InputError
from protocol.plan.stimulus import Count, Number
from protocol.wire import limits
from protocol.wire.sockets import check_endpoint, is_key


def _public_key(text: str) -> str:
    if not is_key(text):
        raise ValueError("isn't a public key; paste the 40 characters that `evokd keygen` printed")
    return text


Endpoint = Annotated[str, AfterValidator(check_endpoint)]
PublicKey = Annotated[str, AfterValidator(_public_key)]


class EndpointsConfig(Strict):
    """Where to listen. A port of `*` takes any free one."""

    samples: Endpoint = limits.DEFAULT_SAMPLES
    publish: Endpoint = limits.DEFAULT_PUBLISH
    control: Endpoint = limits.DEFAULT_CONTROL


class StorageConfig(Strict):
    """Where and what to store."""

    state_dir: Path | None = None
    record: bool = False
    """Keep raw samples, unless a run's `start` says otherwise."""
    warn_free_mb: Number = Field(5000.0, ge=0)
    stop_free_mb: Number = Field(500.0, ge=0)
    """With less than this free, the raw recording stops."""


class LimitsConfig(Strict):
    """The limits that a site may change."""

    max_run_s: Number = Field(43_200.0, gt=0, le=604_800)
    silent_after_s: Number = Field(2.0, ge=0.05, le=3600)
    memory_mb: Number = Field(900.0, ge=400)
    """A plan that would need more is refused. The daemon holds itself to it, with or without a cgroup."""
    subscriber_queue_messages: Count = Field(16_384, ge=100, le=1_000_000)
    gather_ms: Number = Field(32.0, ge=0, le=32)
    """Blocks wait up to this long, two of a screen's frames, and are taken together. A lease's check waits too."""


class SecurityConfig(Strict):
    """With this table, every connection needs a key that is listed for its socket."""

    secret_key_file: Path
    listen: list[PublicKey] = Field(default_factory=list)
    send: list[PublicKey] = Field(default_factory=list)
    control: list[PublicKey] = Field(default_factory=list)

    @model_validator(mode="after")
    def _admits_someone(self) -> Self:
        if not (self.listen or self.send or self.control):
            raise ValueError("no key is allowed in; list public keys under listen, send or control")
        return self


class StimulatorConfig(Strict):
    """Only with this table can the daemon stimulate."""

    adapter: Endpoint
    """Where the adapter listens."""
    profile: ProfileName
    lease_s: Number = Field(1.0, ge=0.5, le=MAX_DEVICE_LEASE_S)
    """The device stops by itself this long after the last samples that the daemon processed."""
    timeout_s: Number = Field(1.0, ge=0.2, le=30)
    """Stimulation is aborted after this long without samples, or without a reply from the adapter."""
    secret_key_file: Path | None = None
    adapter_key_file: Path | None = None

    @model_validator(mode="after")
    def _private(self) -> Self:
        if (self.secret_key_file is None) != (self.adapter_key_file is None):
            raise ValueError("secret_key_file and adapter_key_file go together; give both")
        if self.secret_key_file is None and not is_local(self.adapter):
            raise ValueError("an adapter on another machine needs secret_key_file and adapter_key_file")
        return self


class Config(Strict):
    """A whole configuration."""

    version: Literal[1] = 1
    endpoints: EndpointsConfig = EndpointsConfig()
    storage: StorageConfig = StorageConfig()
    limits: LimitsConfig = LimitsConfig()
    security: SecurityConfig | None = None
    stimulator: StimulatorConfig | None = None

    def check_endpoints(self) -> None:
        """Refuse an address that is used twice, or that other machines can reach while there are no keys."""
        endpoints = self.endpoints.model_dump()
        for name, endpoint in endpoints.items():
            if self.security is None and not is_local(endpoint):
                raise InputError(
                    f"the {name} endpoint {endpoint} isn't loopback or ipc, so it needs CURVE keys; use "
                    "tcp://127.0.0.1:PORT, or configure [security] with keys from `evokd keygen`"
                )
            if not endpoint.endswith((":*", ":0")) and list(endpoints.values()).count(endpoint) > 1:
                raise InputError(f"{endpoint} is given for two sockets; give each its own endpoint")


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach `endpoint`."""
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def load_config(path: Path | None) -> Config:
    """The configuration in a file, whose relative paths start from its own folder; or the defaults."""
    if path is None:
        return Config()
    config = load_toml(path, Config)
    storage, security = config.storage, config.security
    if storage.state_dir is not None:
        storage = storage.model_copy(update={"state_dir": _beside(path, storage.state_dir)})
    if security is not None:
        security = security.model_copy(update={"secret_key_file": _beside(path, security.secret_key_file)})
    if (stimulator := config.stimulator) is not None:
        files = {key: _beside(path, value) for key, value in stimulator if isinstance(value, Path)}
        stimulator = stimulator.model_copy(update=files)
    return config.model_copy(update={"storage": storage, "security": security, "stimulator": stimulator})


def _beside(file: Path, given: Path) -> Path:
    try:
        return file.absolute().parent / given.expanduser()
    except RuntimeError:
        raise InputError(
            f"{file}: there is no home folder {given.parts[0]!r:.60}; give the path in full"
        ) from None
