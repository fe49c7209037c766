"""A party's configuration: its addresses, its policy and its data sets."""

import codecs
import math
import re
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    model_validator,
)

from pride_party.data.limits import MAX_LEVELS
from pride_party.data.source import Source, tidy
from pride_party.privacy.scores import Declared
from pride_protocol.choices import Method, Unit
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address
from pride_protocol.proxy import Proxy
from pride_protocol.settings import (
    AddressSetting,
    FixedAddressSetting,
    NameSetting,
    PathSetting,
    ProxySetting,
    Settings,
    read_settings,
)
from pride_protocol.spec import MAX_EPSILON, MIN_EPSILON

Number = Annotated[float, Field(strict=True)]
Epsilon = Annotated[Number, Field(ge=MIN_EPSILON)]
Count = Annotated[int, Field(strict=True, ge=0)]


class Budget(Settings):
    """The guarantee that all of a data set's releases must keep together."""

    epsilon: Epsilon = 10.0
    delta: Annotated[Number, Field(gt=0, lt=0.5)] = 1e-6

    @model_validator(mode="after")
    def _is_in_range(self) -> Self:
        if MAX_EPSILON < self.epsilon < math.inf:
            raise ValueError(f"Its epsilon is at most {MAX_EPSILON:g}, or inf for no limit")
        return self


class Range(Settings):
    """A numeric column's declared range, and optionally the centre and the scale of its scores."""

    min: Number
    max: Number
    centre: Number | None = None
    scale: Number | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        self.declared()
        return self

    def declared(self) -> Declared:
        """The scoring for this range. By default it maps the range to −2 to 2, like ranks."""
        centre = self.min / 2 + self.max / 2 if self.centre is None else self.centre
        scale = (self.max - self.min) / 4 if self.scale is None else self.scale
        return Declared(self.min, self.max, centre, scale, is_outer_bound=self.centre is None)


@dataclass(frozen=True)
class Peer:
    """An entry of `peers`: a party's name, and the fingerprint of its key if that is pinned."""

    name: str
    fingerprint: str | None

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read NAME or NAME@FINGERPRINT."""
        match = re.fullmatch(r"([\w-]+)(?:@([0-9a-f]{64}))?", str(text))
        if not match:
            raise ValueError("Write a party's name, or NAME@FINGERPRINT with all 64 hex digits")
        return cls(match[1], match[2])

    def __str__(self) -> str:
        return f"{self.name}@{self.fingerprint}" if self.fingerprint else self.name


def _for_all_columns(value: object) -> object:
    """Read a plain list as the entry for the pattern "*", which covers all columns."""
    return {"*": value} if isinstance(value, list) else value


def _one_or_more(value: object) -> object:
    """Read a single value as a list of one. TOML's true and false are words."""
    values = value if isinstance(value, list | tuple) else [value]
    return [str(each) if isinstance(each, bool) else each for each in values]


def _number_as_text(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


def _absent_value(value: object) -> float | str:
    """A number or a level. TOML's true and false are levels."""
    if isinstance(value, bool | str) and (text := tidy(str(value))):
        return text
    if isinstance(value, int | float) and abs(value) < 1e300:
        return value
    raise ValueError("Give the number or the level that a person has who is not in the file")


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError('Name an encoding, such as "utf-8", "utf-16" or "cp1252"') from None
    return codecs.lookup(name).name


def _levels(levels: tuple[str, ...]) -> tuple[str, ...]:
    if not 2 <= len(set(map(tidy, levels)) - {""}) == len(levels) <= MAX_LEVELS:
        raise ValueError(f"List from 2 to {MAX_LEVELS} different levels, the reference first")
    return levels


def _scheduler(url: str) -> str:
    scheme, _, address = url.partition("://")
    with suppress(UsageError):
        schemes = ("tls", "tcp") if Address.parse(address).is_loopback else ("tls",)
        if scheme in schemes:
            return url
    raise ValueError(
        "Write tls://HOST:PORT. Workers return sums without noise, so tcp:// is for loopback only"
    )


Spelling = Annotated[str, BeforeValidator(_number_as_text)]
"""A level or a code for a missing value, as text. TOML may give it as a number."""


class PolicySettings(Settings):
    """What a site allows. Each data set inherits these from `[policy]`, unless it names its own."""

    budget: Budget = Budget()
    methods: tuple[Method, ...] = (Method.PRIDE, Method.LOCAL)
    units: tuple[Unit, ...] = tuple(Unit)
    min_epsilon: Annotated[Epsilon, Field(le=MAX_EPSILON)] | None = None
    max_epsilon: Annotated[Epsilon, Field(le=MAX_EPSILON)] | None = None
    peers: tuple[Annotated[Peer, PlainValidator(Peer.parse)], ...] | None = None
    require_pins: StrictBool = False
    max_peer_ids: Count | None = None
    max_matches: Count | None = None
    min_rows: Annotated[int, Field(strict=True, ge=2)] = 10
    approval: Literal["automatic", "manual"] = "automatic"
    require_accepted_schema: StrictBool = False
    compare_responses: StrictBool = False
    hide_solve_time: StrictBool = True
    share_schema: StrictBool = False
    hide_members: StrictBool = False
    serve_hidden_peers: StrictBool = False

    @model_validator(mode="after")
    def _leaves_room_for_a_run(self) -> Self:
        if self.min_epsilon and self.max_epsilon and self.min_epsilon > self.max_epsilon:
            raise ValueError("`min_epsilon` is above `max_epsilon`. Lower one, or raise the other")
        return self


class Dataset(PolicySettings):
    """One section of `[datasets]`: a file, how to read it, and the policy for it."""

    file: PathSetting
    id: str | Annotated[tuple[str, ...], Field(min_length=1)]
    name: NameSetting | None = None
    responses: tuple[str, ...] = ()
    response_names: dict[str, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)
    exposures: dict[str, str] = Field(default_factory=dict)
    include: tuple[str, ...] = ("*",)
    exclude: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    levels: dict[str, Annotated[tuple[Spelling, ...], AfterValidator(_levels)]] = Field(
        default_factory=dict
    )
    reference: dict[str, Spelling] = Field(default_factory=dict)
    event: dict[
        str, Annotated[tuple[Spelling, ...], BeforeValidator(_one_or_more), Field(min_length=1)]
    ] = Field(default_factory=dict)
    missing: Annotated[dict[str, tuple[Spelling, ...]], BeforeValidator(_for_all_columns)] = Field(
        default_factory=dict
    )
    substitute: dict[str, dict[str, Annotated[float, Field(strict=True, allow_inf_nan=False)]]] = (
        Field(default_factory=dict)
    )
    as_is: tuple[str, ...] = ()
    ranges: dict[str, Range] = Field(default_factory=dict)
    pad_to: Annotated[int, Field(strict=True, ge=1)] | None = None
    absent: dict[str, Annotated[float | str, PlainValidator(_absent_value)]] = Field(
        default_factory=dict
    )
    ignore_id_case: StrictBool = False
    ignore_id_zeros: StrictBool = False

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    separator: Annotated[str, Field(pattern=r"^[^\w\r\n\"']$")] | None = None
    quote: Literal['"', "'", ""] | None = None
    decimal: Literal[".", ","] | None = None
    header_line: Annotated[int, Field(strict=True, ge=1, le=10_000)] | None = None
    sheet: str | None = None
    scheduler: Annotated[str, AfterValidator(_scheduler)] | None = None

    public: StrictBool = False

    @model_validator(mode="after")
    def _keeps_the_id_apart(self) -> Self:
        if set(self.responses) & ({self.id} if isinstance(self.id, str) else set(self.id)):
            raise ValueError("The ID column cannot be a response. Take it out of `responses`")
        if not set(self.exposures) <= set(self.responses):
            raise ValueError("Each key of `exposures` must be one of `responses`")
        return self

    @model_validator(mode="after")
    def _names_each_response_once(self) -> Self:
        if not set(self.response_names) <= set(self.responses):
            raise ValueError("Each key of `response_names` must be one of `responses`")
        if len(set(self.offered_responses)) < len(set(self.responses)):
            raise ValueError("`response_names` gives two responses one name. Change one of them")
        return self

    @property
    def offered_responses(self) -> list[str]:
        """The responses, by the names that the federation uses."""
        return [self.response_names.get(column, column) for column in self.responses]

    def response_column(self, name: str) -> str:
        """This site's own name for what a run calls `name`."""
        return {shared: own for own, shared in self.response_names.items()}.get(name, name)

    def has_response(self, name: str) -> bool:
        """Whether what a run calls `name` is among `responses`."""
        return self.response_column(name) in self.responses

    @property
    def source(self) -> Source:
        """The settings for reading the file.

        An exposure is read like a response, and so is never a feature.
        """
        names = {field.name for field in fields(Source)} - {"stored", "may_lack_features"}
        settings = {name: getattr(self, name) for name in names}
        settings["may_lack_features"] = self.pad_to is not None and not self.responses
        settings["responses"] = tuple(dict.fromkeys([*self.responses, *self.exposures.values()]))
        return Source(**settings)


def _overlaid(inherited: object, own: object) -> object:
    """A section's `own` value over the `inherited` one.

    Tables merge by key, so a `budget` that names only its δ keeps the inherited ε.
    """
    if not (isinstance(inherited, dict) and isinstance(own, dict)):
        return own
    return inherited | {key: _overlaid(inherited.get(key), value) for key, value in own.items()}


class PartyConfig(Settings):
    """A party's whole configuration file. docs/reference.md explains each key."""

    coordinator: AddressSetting
    listen: AddressSetting | None = None
    advertise: AddressSetting | None = None
    relay: StrictBool = False
    proxy: ProxySetting | None = None
    metrics_listen: FixedAddressSetting | None = None
    owner_listen: AddressSetting = Address("127.0.0.1", 0)
    allow_remote_owner: StrictBool = False
    notify: tuple[Annotated[str, Field(pattern=r"^[^\x00]*$")], ...] = ()
    state: PathSetting = Path("party-state")
    policy: PolicySettings | None = None
    datasets: dict[NameSetting, Dataset] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _hand_down_the_policy(cls, document: dict[str, object]) -> dict[str, object]:
        policy = document.get("policy")
        sections = document.get("datasets")
        if not (isinstance(policy, dict) and isinstance(sections, dict)):
            return document
        merged = {name: _overlaid(policy, section) for name, section in sections.items()}
        return document | {"datasets": merged}

    @model_validator(mode="after")
    def _can_be_dialled(self) -> Self:
        if self.advertise and not (self.listen and self.listen.port and self.advertise.port):
            raise ValueError("With `advertise`, both it and `listen` need a fixed port")
        if (public := self.advertise or self.listen) and public.is_wildcard:
            raise ValueError(f"Peers cannot dial {public}. Set `advertise` to this machine's name")
        return self

    @model_validator(mode="after")
    def _names_each_dataset_once(self) -> Self:
        if len(self.offered) < len(self.datasets):
            raise ValueError("Two data sets have one name. Change `name` of one of them")
        return self

    @property
    def offered(self) -> dict[str, Dataset]:
        """The data sets, by the names that the federation uses."""
        return {dataset.name or section: dataset for section, dataset in self.datasets.items()}

    def section_named(self, name: str) -> str | None:
        """The key in `datasets` of the data set that the federation calls `name`."""
        return next(
            (s for s, dataset in self.datasets.items() if (dataset.name or s) == name), None
        )

    def proxy_for(self, target: Address) -> Proxy | None:
        """The proxy for a connection to the `target`: the setting, or else the environment's."""
        return self.proxy or Proxy.from_environment(target)

    def check_owner_listen(self) -> None:
        """Refuse an `owner_listen` beyond loopback, unless `allow_remote_owner` is set.

        This is not a validator, so that the commands which only read the state folder still work.
        """
        if not (self.owner_listen.is_loopback or self.allow_remote_owner):
            raise PrideError(
                f"`owner_listen` is {self.owner_listen}, which would offer results that are not "
                "private to other machines. Use 127.0.0.1, or set `allow_remote_owner = true`."
            )

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check the configuration at `path`."""
        return read_settings(path, cls, "pride-party init")
