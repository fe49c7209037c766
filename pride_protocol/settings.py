"""Reading a TOML configuration into a pydantic model, with errors that a person can act on."""

import codecs
import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
)

from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address, check_name
from pride_protocol.proxy import Proxy


class Settings(BaseModel):
    """A table of a configuration. An unknown key is an error, so a typo cannot pass unseen."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


def _address(value: object) -> Address:
    try:
        return Address.parse(str(value))
    except UsageError as error:
        raise ValueError(error) from None


def _proxy(value: object) -> Proxy:
    try:
        return Proxy.parse(str(value))
    except UsageError as error:
        raise ValueError(error) from None


def _has_port(address: Address) -> Address:
    if not address.port:
        raise ValueError("Give it a fixed port")
    return address


def _name(value: str) -> str:
    try:
        return check_name(value, "party or a data set")
    except UsageError as error:
        raise ValueError(error) from None


def _beside_configuration(path: Path, info: ValidationInfo) -> Path:
    """Resolve a relative `path` against the folder of the configuration file."""
    return Path(info.context or ".") / path.expanduser()


AddressSetting = Annotated[Address, PlainValidator(_address)]
FixedAddressSetting = Annotated[AddressSetting, AfterValidator(_has_port)]
ProxySetting = Annotated[Proxy, PlainValidator(_proxy)]
NameSetting = Annotated[str, AfterValidator(_name)]
PathSetting = Annotated[Path, AfterValidator(_beside_configuration)]

_SettingsModel = TypeVar("_SettingsModel", bound=Settings)


def settings_text(path: Path) -> str:
    """The text of a configuration. Windows' editors and PowerShell may have saved it as UTF-16."""
    is_wide = path.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return path.read_text(encoding="utf-16" if is_wide else "utf-8-sig")


def read_settings(path: Path, model: type[_SettingsModel], init_command: str) -> _SettingsModel:
    """Read the TOML at `path` as a `model`. If it is absent, the error names the `init_command`."""
    try:
        document = tomllib.loads(settings_text(path))
    except FileNotFoundError:
        raise PrideError(
            f"There is no configuration at {path}. Name one with --config, or make one with "
            f"`{init_command}`."
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise PrideError(
            f"{path} is not valid TOML in UTF-8 or UTF-16: {error}. Correct the file."
        ) from None
    try:
        return model.model_validate(document, context=path.absolute().parent)
    except ValidationError as error:
        raise PrideError(f"{path}: {problem_text(error, model)}") from None


def problem_text(error: ValidationError, model: type[Settings]) -> str:
    """The first of pydantic's validation errors, as a sentence with its remedy."""
    # A misspelt key also makes the real one missing, and the misspelling is the cause.
    problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    parts = [part for part in problem["loc"] if isinstance(part, str) and part != "[key]"]
    if problem["type"].endswith("_type") and parts[-1:] in (["str"], ["float"], ["int"]):
        parts.pop()  # pydantic names the member of a union that it has tried.
    key = ".".join(parts)
    if problem["type"] == "missing":
        return f"the setting `{key}` is missing. Add it."
    if problem["type"] == "extra_forbidden":
        near = difflib.get_close_matches(str(problem["loc"][-1]), _keys(model), n=1)
        if near == [problem["loc"][-1]]:
            return f"`{key}` is a setting of another section. Move it there."
        return f"`{key}` is not a setting. " + (
            f"Did you mean `{near[0]}`?" if near else "Remove it."
        )
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    return f"`{key}` is not valid. {reason}." if key else f"{reason}."


def _keys(annotation: Any) -> list[str]:
    """The keys of a model and of every model inside it."""
    fields = getattr(annotation, "model_fields", {})
    inner = [*(f.annotation for f in fields.values()), *getattr(annotation, "__args__", ())]
    return [*fields, *(key for part in inner for key in _keys(part))]
