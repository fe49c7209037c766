"""A trial's status, time and levels, from a file to a fit or to the words that refuse it."""

import datetime
import tomllib

import numpy as np
import polars as pl
import pytest

from pride_lab.study import Study
from pride_party.analysis.outcome import check_outcomes
from pride_party.analysis.suspects import on_whole_file, warnings_for
from pride_party.config import Dataset
from pride_party.data.reader import read_table
from pride_party.data.table import Column, DataError, Table
from pride_party.data.warnings.doubts import doubts_about
from pride_party.privacy import noise
from pride_protocol.spec import RunSpec
from tests.harness import EXACT

ROWS = 1200
RANDOM = np.random.default_rng(0)
X = RANDOM.integers(0, 2, ROWS)
DAYS = np.ceil(RANDOM.exponential(400 * np.exp(-0.7 * X))).astype(int)
DIED = RANDOM.integers(0, 2, ROWS)
DATES = [datetime.date(2005, 1, 1) + datetime.timedelta(days) for days in range(ROWS)]
COX = {"loss": "cox", "time": "days"}


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


class Trial:
    """One site's file, whose `columns` are all listed responses, and a question about it."""

    def __init__(self, folder, columns, settings=(), response="died", **options):
        file = folder / "trial.parquet"
        pl.DataFrame({"id": range(ROWS), "x": X, **columns}).write_parquet(file)
        self.dataset = Dataset(file=file, id="id", responses=[*columns], **dict(settings))
        self.spec = RunSpec.from_options("s", response, effect="x", **EXACT | options)
        *reading, self.table = read_table(self.dataset.source, None)
        doubts = doubts_about(*reading, self.table)
        self.warnings = warnings_for(doubts, self.table.columns, self.spec, "0", self.dataset)

    def fit(self):
        check_outcomes(self.table, self.spec, self.dataset)
        return Study([self.table]).result(self.spec)

    @property
    def effect(self):
        return self.fit().coefficients[0].value


def advice_in(text):
    return tomllib.loads(text.split("`")[1])


@pytest.fixture
def right(tmp_path):
    trial = Trial(tmp_path, {"died": DIED, "days": DAYS}, **COX)
    assert not trial.warnings
    assert trial.effect == pytest.approx(0.7, abs=0.2)
    return pytest.approx(trial.effect)


@pytest.mark.parametrize(
    ("name", "censored", "event"),
    [("CNSR", 1, 0), ("is_censored", "yes", "no"), ("cens", 2, 1), ("alive", True, False)],
)
def test_a_status_named_for_censoring_is_pointed_out(tmp_path, right, name, censored, event):
    columns = {name: np.where(DIED, event, censored), "days": DAYS}
    [warning] = Trial(tmp_path, columns, response=name, **COX).warnings
    mended = Trial(tmp_path, columns, advice_in(warning), name, **COX)
    assert (mended.effect, mended.warnings) == (right, [])
    assert not Trial(tmp_path, columns, response=name, loss="logistic").warnings


def test_a_status_whose_words_or_name_tell_the_event_gets_no_warning(tmp_path, right):
    for name, cells in (("censor", np.where(DIED, "dead", "censored")), ("uncensored", DIED)):
        trial = Trial(tmp_path, {name: cells, "days": DAYS}, response=name, **COX)
        assert (trial.effect, trial.warnings) == (right, [])


def test_other_causes_count_as_censored_once_the_event_is_named(tmp_path, right):
    columns = {"died": np.where(DIED, 1, 2 * (DAYS % 2)), "days": DAYS}
    with pytest.raises(DataError, match=r'`event = { "died" = VALUE }`.* count as censored'):
        Trial(tmp_path, columns, **COX).fit()
    assert Trial(tmp_path, columns, {"event": {"died": 1}}, **COX).effect == right
    both = Trial(tmp_path, columns, {"event": {"died": [1, 2]}}, **COX).fit()
    assert (both.events, both.positive_class) == ((columns["died"] > 0).sum(), "1 or 2")
    with pytest.raises(DataError, match='no value "3", which `event` names'):
        Trial(tmp_path, columns, {"event": {"died": 3}}, **COX)
    with pytest.raises(DataError, match="matches no response"):
        Trial(tmp_path, columns, {"event": {"x": 1}}, **COX)


def test_a_missing_status_is_not_censored_by_naming_the_event(tmp_path):
    status = np.r_[["unknown"] * 30, ["99"] * 20, DIED[50:].astype(str)]
    trial = Trial(tmp_path, {"died": status, "days": DAYS}, {"event": {"died": 1}}, **COX)
    assert trial.fit().fitted_rows == ROWS - 30
    assert advice_in(trial.warnings[0]) == {"missing": {"died": [99]}}


def test_the_event_has_all_its_spellings_and_an_unknown_cause_is_pointed_out(tmp_path, right):
    status = np.where(DIED, np.resize(["yes", "Y", "1"], ROWS), np.resize(["no", "unknown"], ROWS))
    trial = Trial(tmp_path, {"died": status, "days": DAYS}, {"event": {"died": "yes"}}, **COX)
    assert trial.effect == right
    assert advice_in(trial.warnings[0]) == {"missing": {"died": ["unknown"]}}


def test_censored_people_without_a_time_are_refused_or_counted(tmp_path):
    def without_time(rows):
        return Trial(tmp_path, {"died": DIED, "days": np.where(rows, np.nan, DAYS)}, **COX)

    first = np.arange(ROWS) < 100
    only_events = without_time(DIED == 0)
    with pytest.raises(DataError, match="for the events alone"):
        check_outcomes(only_events.table, only_events.spec, only_events.dataset)
    with pytest.raises(DataError, match="for the events alone"):
        without_time((DIED == 0) | first).fit()
    some = without_time((DIED == 0) & first)
    counted = f"{(DIED[first] == 0).sum()} censored people and 0 with the event have no time"
    assert counted in str(some.fit().warnings)
    assert counted in str(on_whole_file(some.table, some.spec, "0", some.dataset))


@pytest.mark.parametrize(
    ("cells", "found"),
    [
        (DATES, "dates"),
        ([f"{days} days 00:00:00" for days in range(ROWS)], "durations"),
        ([f"P{days}D" for days in range(ROWS)], "durations"),
    ],
)
@pytest.mark.parametrize(
    "options",
    [COX, {"loss": "poisson", "exposure": "days"}, {"response": "days"}, {"weights": "days"}],
)
def test_dates_and_durations_in_words_are_named_in_any_role(tmp_path, cells, found, options):
    with pytest.raises(DataError, match=f"holds {found}") as caught:
        Trial(tmp_path, {"died": DIED, "days": cells}, **options).fit()
    assert "exclude" not in str(caught.value)


def test_a_typed_duration_is_read_as_days(tmp_path, right):
    trial = Trial(tmp_path, {"died": DIED, "days": DAYS.astype("m8[D]").astype("m8[us]")}, **COX)
    assert trial.table.responses["days"].tolist() == DAYS.tolist()
    assert "read as days" in trial.warnings[0]
    assert trial.effect == right


@pytest.mark.parametrize("first_day", [14_000, 40_000, 20_100_101])
def test_day_numbers_get_a_warning_as_a_time_but_not_as_clusters(tmp_path, first_day):
    columns = {"died": DIED, "days": DAYS + first_day}
    for options in (COX, {"loss": "poisson", "exposure": "days"}):
        [warning] = Trial(tmp_path, columns, **options).warnings
        assert "day number" in warning
        assert "exclude" not in warning
    assert not Trial(tmp_path, columns, cluster="days").warnings


def test_ages_in_days_are_a_time_if_there_is_an_entry(tmp_path):
    columns = {"died": DIED, "days": DAYS + 20_000, "start": 20_000 - DAYS % 50}
    assert not Trial(tmp_path, columns, entry="start", **COX).warnings


def test_clusters_may_have_more_names_than_a_category_has_levels(tmp_path):
    numbers = np.arange(ROWS) % 1100
    first, second = (
        Trial(tmp_path, {"died": DIED, "home": homes}, cluster="home").fit().coefficients[0]
        for homes in (numbers, [f"home {number}" for number in numbers])
    )
    assert first.standard_error == pytest.approx(second.standard_error)


def staged(own_stage):
    """A study in which nobody has the first stage, and each later one adds 0.4."""
    random = np.random.default_rng(1)
    stage, other = random.integers(1, 4, 5000) * 1.0, random.normal(size=5000)
    ids = [*map(str, range(5000))]
    responses = {"y": 0.4 * stage + other + random.normal(0, 0.5, 5000)}
    tables = [
        Table(ids, (Column("stage", ("I", "II", "III", "IV")),), stage[:, None], responses),
        Table(ids, (Column("z"),), other[:, None], responses),
    ]
    return Study(tables if own_stage else tables[::-1])


@pytest.mark.parametrize("method", [EXACT, {"epsilon": 8}])
@pytest.mark.parametrize("is_own", [True, False])
def test_the_next_level_serves_for_a_reference_that_nobody_has(method, is_own):
    fit = staged(is_own).result(RunSpec.from_options("s", "y", effect="stage", **method))
    rows = fit.coefficients if is_own else fit.peers[0].coefficients
    expected = {"stage=III": 0.4, "stage=IV": 0.8}
    assert {row.feature: row.value for row in rows} == pytest.approx(expected, abs=0.07)
    assert "stage=I" in str(fit.warnings)
    assert "collinear" not in str(fit.warnings)


def test_a_confounders_reference_that_the_sums_do_not_show_is_kept_and_named():
    fit = staged(False).result(RunSpec.from_options("s", "y", effect="z", epsilon=8))
    assert len(fit.peers[0].coefficients) == 3
    assert "against that reference mean little" in str(fit.warnings)


def test_a_test_that_rounding_decides_gets_a_warning():
    cells = np.resize([5.6999998, 6.1, 7.2, 5.0], 100)
    table = Table([], (Column("hba1c"),), cells[:, None], {"y": np.arange(100.0)})
    for test, count in (("hba1c >= 5.7", 1), ("hba1c > 5.7", 0), ("hba1c >= 5.69", 0)):
        spec = RunSpec.from_options("s", "y", where={"0": test}, penalty=0, **EXACT)
        assert str(Study([table]).result(spec).warnings).count("5.6999998 in 25 rows") == count
