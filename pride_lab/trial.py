"""Trial runs on a user's own files."""

import asyncio
import tempfile
import tomllib
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pride_lab.federation import federation
from pride_lab.folder import COORDINATOR, DATASET, PartyFile, party_path
from pride_lab.hidden_contributor import hidden_contributor, pooled_results
from pride_party.config import Dataset, PartyConfig
from pride_party.data.parsing import ids
from pride_party.data.reader import read_header
from pride_party.data.source import Names, Source
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import check_name
from pride_protocol.run_status import progress
from pride_protocol.settings import problem_text, settings_text
from pride_protocol.spec import RunSpec
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse


@dataclass(frozen=True)
class Trial:
    status: RunStatus
    results: dict[str, GetCoefficientsResponse]


def party_files(
    arguments: Sequence[str],
    id_columns: Sequence[str],
    spec: RunSpec,
    exposure: str | None,
    folder: Path | None,
    absent: Sequence[str] = (),
    settings: Sequence[str] = (),
) -> list[PartyFile]:
    """Parse each NAME=FILE, and find the files that hold the columns of the outcomes.

    `absent` has a COLUMN=VALUE for each column of a hidden party without the response, and
    `settings` a NAME=FILE for each party whose data set has further settings.
    """
    response = spec.response
    options = {column: key for each in spec.analyses for key, column in each.outcome.items()}
    wanted = options | ({exposure: "exposure"} if exposure else {})
    files: dict[str, Path] = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        if not path:
            raise UsageError(
                f"--party takes NAME=FILE, such as clinic=clinic.csv, not {argument!r}."
            )
        if name.lower() in (COORDINATOR, *map(str.lower, files)):
            raise UsageError(f'The name "{name}" is taken. Give each --party a name of its own.')
        files[check_name(name, "party")] = Path(path).expanduser()
    if len(files) < 2:
        raise UsageError("A run needs at least two parties. Give --party NAME=FILE for each.")
    if taken := [wanted[column] for column in id_columns if column in wanted]:
        raise UsageError(f"--id must name another column than --{taken[0]}.")
    for name, file in files.items():
        if not file.is_file():
            raise PrideError(f"There is no file {file}. Correct --party {name}.")
    further = dict(_read_settings(argument, files) for argument in settings)
    parties = []
    for name, file in files.items():
        source = _source(name, file, id_columns, folder, further.get(name, {}))
        names = Names(file, header := read_header(source))
        ids.id_columns(header, source, "--id")
        held = tuple(column for column in wanted if names.find(column))
        for column in wanted if response in held else ():
            names.one(column, f"--{wanted[column]}")
        exposures = {response: exposure} if exposure and response in held else {}
        parties.append(PartyFile(name, file, id_columns, held, exposures, further.get(name, {})))
        if name == spec.hide_members and response not in held:
            parties[-1] = hidden_contributor(parties[-1], source, absent)
    if absent and not any(party.pad_to for party in parties):
        raise UsageError("--absent is for --hide-members with a party that lacks the response.")
    if not any(response in party.responses for party in parties):
        raise PrideError(f'No file has a column "{response}". Correct --response.')
    return parties


def _read_settings(argument: str, names: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The party and the checked settings of one NAME=FILE."""
    name, _, path = argument.partition("=")
    if name not in names or not Path(path).is_file():
        raise UsageError(f"--settings takes a party's NAME=FILE, and {argument!r} is not that.")
    try:
        document = tomllib.loads(settings_text(Path(path)))
        Dataset.model_validate({"file": "", "id": ""} | document)
    except ValidationError as error:
        raise UsageError(f"{path}: {problem_text(error, Dataset)}") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}. Correct the file.") from None
    return name, document


def _source(
    name: str, file: Path, id_columns: Sequence[str], folder: Path | None, further: dict[str, Any]
) -> Source:
    """How to read the `file`: by the `further` settings, over those of a kept configuration."""
    dataset = None
    if folder and party_path(folder, name).exists():
        dataset = PartyConfig.read(party_path(folder, name)).datasets.get(DATASET)
    given = Dataset.model_validate({"file": file, "id": ""} | further)
    dataset = (dataset or given).model_copy(update={key: getattr(given, key) for key in further})
    return replace(dataset.source, file=file, id=id_columns)


async def run_trials(
    parties: Sequence[PartyFile],
    specs: Sequence[RunSpec],
    pooled: RunSpec | None,
    budget: float | None,
    folder: Path | None,
    finished: list[Trial],
) -> None:
    """Add each run to `finished` as it ends, so that a later failure loses none of them.

    The `pooled` one comes last. No daemon would send a hidden contributor's columns without noise,
    so the lab then pools them itself.
    """
    with ExitStack() as stack:
        folder = folder or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="pride-lab-"))
        )
        limit = None if budget is None else (budget, specs[0].delta)
        async with federation(folder, parties, limit) as running:
            hidden = next((party.name for party in parties if party.pad_to), None)
            for spec in [*specs, *([pooled] if pooled and not hidden else [])]:
                with progress() as show:
                    finished.append(Trial(*await running.run(spec, show)))
        if pooled and hidden:
            results = await asyncio.to_thread(pooled_results, folder, parties, pooled)
            finished.append(Trial(RunStatus(), results))
