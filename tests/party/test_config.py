import pytest

from pride_party.analysis.scoring import scorings_for
from pride_party.config import Budget, PartyConfig, PolicySettings
from pride_party.data.table import Column, DataError
from pride_party.owner.config_file import Policy, add_dataset
from pride_party.owner.enrolment import create_site
from pride_party.privacy.scores import Declared, Ranks
from pride_party.site.strictness import STRICT, disparities, loose_settings
from pride_protocol.errors import PrideError
from pride_protocol.names import Address

STUDY = 'coordinator = "127.0.0.1:1"\n[datasets.study]\nfile = "a.csv"\nid = "id"\n'


def read(tmp_path, text):
    (tmp_path / "party.toml").write_text(text)
    return PartyConfig.read(tmp_path / "party.toml")


def test_only_a_new_configuration_allows_sums_and_all_have_a_finite_budget(tmp_path):
    made = create_site(
        tmp_path / "new" / "party.toml", Address("127.0.0.1", 0), file=tmp_path / "a.csv"
    )
    for config, added in ((made, ["sums"]), (read(tmp_path, STUDY), [])):
        study = config.datasets["study"]
        assert study.methods == (*added, "pride", "local")
        assert (study.budget.epsilon, study.public) == (10, False)
        assert study.file == tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STUDY + "budget = { epsilon = nan }", "budget.epsilon"),
        (STUDY + "budget = { epsilon = -1 }", "budget.epsilon"),
        (STUDY + "budget = { epsilon = true }", "budget.epsilon"),
        (STUDY + "budget = { delta = 0.5 }", "budget.delta"),
        (STUDY + "budget = { epsilom = 1 }", "Did you mean `epsilon`"),
        (STUDY + 'methods = ["prde"]', "'pride'"),
        (STUDY + 'encoding = "klingon"', "Name an encoding"),
        (STUDY + 'separator = "ab"', "separator"),
        (STUDY + 'scheduler = "tcp://dask.example.org:8786"', "loopback only"),
        (STUDY + 'scheduler = "tls://127.0.0.1"', "tls://HOST:PORT"),
        (STUDY + 'public = "no"', "public"),
        (STUDY + 'levels.town = ["Bern", " Bern"]', "different levels"),
        (STUDY + "min_epsilon = 2\nmax_epsilon = 1", "above `max_epsilon`"),
        (STUDY + 'peers = ["lab@12ab"]', "64 hex digits"),
        (STUDY + 'responses = ["id"]', "cannot be a response"),
        (STUDY + "ranges.age = { min = 5, max = 1 }", "min below max"),
        (STUDY + "ranges.age = { min = 0, max = inf }", "finite"),
        (STUDY + 'listen = "127.0.0.1:1"', "another section"),
        (STUDY.replace('id = "id"', ""), "`datasets.study.id` is missing"),
        (STUDY.replace("study", '"my study"'), "cannot name"),
        (STUDY + "min_rows =", "line 5"),
        (STUDY + "[policy]\naproval = 1", "`policy.aproval` is not a setting. Did you mean"),
        (STUDY + "[policy]\npublic = true", "`policy.public` is a setting of another section"),
        (STUDY + "[policy]\nmax_matches = -1", "`policy.max_matches` is not valid"),
        (STUDY + "max_epsilon = 1\n[policy]\nmin_epsilon = 2", "`datasets.study` is not valid"),
        ('listen = "7401"\n' + STUDY, "HOST:PORT"),
        ('listen = "0.0.0.0:7401"\n' + STUDY, "`advertise`"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    with pytest.raises(PrideError, match=words) as error:
        read(tmp_path, text + "\n")
    assert str(error.value).startswith(str(tmp_path / "party.toml"))


def test_a_columns_own_range_goes_before_a_pattern_and_a_stray_one_is_an_error(tmp_path):
    ranges = 'ranges."g*" = { min = 0, max = 8 }\nranges.g2 = { min = 0, max = 1, scale = 2 }'
    study = read(tmp_path, STUDY + ranges).datasets["study"]
    columns = [Column("g1"), Column("g2"), Column("age")]
    bounds = [Declared(*each, is_outer_bound=True) for each in ((0, 8, 4, 2), (0, 1, 0.5, 2))]
    assert scorings_for(columns, study) == [*bounds, Ranks()]
    with pytest.raises(DataError, match="g2"):
        scorings_for(columns[::2], study)


def test_loose_settings_are_listed_beyond_loopback_and_the_strict_policy_has_none(tmp_path):
    def listed(policy, coordinator, more=""):
        path = tmp_path / f"{policy}-{coordinator}-{len(more)}" / "party.toml"
        create_site(path, None, file=tmp_path / "a.csv", policy=policy)
        text = path.read_text().replace("127.0.0.1", coordinator) + more
        return [sentence.split("`")[1] for sentence in loose_settings(read(tmp_path, text))]

    assert listed(Policy.TRIAL, "127.0.0.1") == listed(Policy.STRICT, "example.org") == []
    assert listed(Policy.TRIAL, "127.0.0.1", "public = true") == ["public"]
    assert listed(Policy.TRIAL, "example.org") == [
        *("peers", "approval", "budget", "min_epsilon", "max_peer_ids", "max_matches"),
        "require_accepted_schema",
    ]
    more = "compare_responses = true\nhide_solve_time = false"
    assert listed(Policy.STRICT, "example.org", more) == ["compare_responses", "hide_solve_time"]


def test_the_owners_service_stays_on_loopback_unless_a_setting_says_otherwise(tmp_path):
    remote = 'owner_listen = "0.0.0.0:7402"\n'
    with pytest.raises(PrideError, match="allow_remote_owner = true"):
        read(tmp_path, remote + STUDY).check_owner_listen()
    read(tmp_path, remote + "allow_remote_owner = true\n" + STUDY).check_owner_listen()


SECOND = '[datasets.second]\nfile = "b.csv"\nid = "id"\n'
OLD_STRICT = STUDY + (
    'budget = { epsilon = 3, delta = 1e-7 }\nmin_epsilon = 0.5\nmethods = ["sums", "local"]\n'
    f'peers = ["lab@{"ab" * 32}"]\nrequire_pins = true\nmax_peer_ids = 900\nmax_matches = 30\n'
    'approval = "manual"\nrequire_accepted_schema = true\n'
)


def strict_text(tmp_path):
    create_site(tmp_path / "new/party.toml", None, file=tmp_path / "a.csv", policy=Policy.STRICT)
    return (tmp_path / "new/party.toml").read_text()


def policy_of(dataset):
    return {key: getattr(dataset, key) for key in PolicySettings.model_fields}


def test_a_bare_section_at_a_strict_site_is_strict(tmp_path):
    config = read(tmp_path, strict_text(tmp_path) + SECOND)
    assert policy_of(config.datasets["second"]) == policy_of(STRICT)
    assert loose_settings(config) == []


def test_an_override_changes_only_what_it_names_and_is_told_but_no_mistake(tmp_path):
    text = strict_text(tmp_path) + SECOND + 'budget = { delta = 1e-7 }\napproval = "automatic"'
    config = read(tmp_path, text)
    second = config.datasets["second"]
    assert (second.budget, second.require_pins) == (Budget(epsilon=3, delta=1e-7), True)
    assert [(d.looser, d.keys, d.is_deliberate) for d in disparities(config)] == [
        ("study", ["budget"], True),
        ("second", ["approval"], True),
    ]


@pytest.mark.parametrize("policy", ["", '[policy]\nmin_rows = 10\napproval = "automatic"\n'])
def test_a_section_that_is_looser_by_default_keeps_its_meaning_and_is_named(tmp_path, policy):
    config = read(tmp_path, OLD_STRICT + SECOND + policy)
    assert policy_of(config.datasets["second"]) == policy_of(
        read(tmp_path, STUDY).datasets["study"]
    )
    [disparity] = [each for each in disparities(config) if each.looser == "second"]
    assert {"peers", "approval", "budget", "max_matches"} < set(disparity.keys)
    assert not disparity.is_deliberate
    assert str(disparity) in loose_settings(config)


@pytest.mark.parametrize("is_old", [True, False])
def test_an_added_data_set_is_as_strict_as_the_first(tmp_path, is_old):
    text = OLD_STRICT if is_old else strict_text(tmp_path)
    before = read(tmp_path, text).datasets["study"]
    config = add_dataset(tmp_path / "party.toml", "second", tmp_path / "b.csv", "key", ["y"])
    assert (tmp_path / "party.toml").read_text().startswith(text)
    assert policy_of(config.datasets["second"]) == policy_of(before)
    assert (config.datasets["second"].id, config.datasets["second"].responses) == ("key", ("y",))


@pytest.mark.parametrize(
    ("name", "responses", "words"),
    [
        ("study", [], "already has"),
        ("b", ["id"], "cannot be a resp"),
        ("b", ["\udce9"], "not UTF-8"),
    ],
)
def test_a_data_set_that_cannot_be_added_changes_nothing(tmp_path, name, responses, words):
    read(tmp_path, STUDY)
    with pytest.raises(PrideError, match=words):
        add_dataset(tmp_path / "party.toml", name, tmp_path / "b.csv", "id", responses)
    assert (tmp_path / "party.toml").read_text() == STUDY


@pytest.mark.parametrize(
    "weak",
    [
        "min_epsilon = 0.01",
        "max_matches = 1000000",
        "max_peer_ids = 10000000",
        "min_rows = 2",
        'methods = ["sums", "kernel"]',
        'metrics_listen = "0.0.0.0:9464"',
    ],
)
def test_a_limit_that_is_set_but_weak_is_listed_before_the_site_has_joined(tmp_path, weak):
    text = strict_text(tmp_path)
    config = read(tmp_path, f"{weak}\n{text}" if "listen" in weak else text + weak)
    assert [sentence.split("`")[1] for sentence in loose_settings(config)] == [weak.split()[0]]


def test_a_longer_list_of_peers_is_looser_and_an_added_data_set_gets_the_shorter(tmp_path):
    config = read(tmp_path, STUDY + 'peers = ["lab", "firm"]\n' + SECOND + 'peers = ["lab"]')
    assert [(each.looser, each.keys) for each in disparities(config)] == [("study", ["peers"])]
    (tmp_path / "party.toml").write_text((tmp_path / "party.toml").read_text(), "utf-16")
    config = add_dataset(tmp_path / "party.toml", "third", tmp_path / "ü.csv", "id", [])
    assert [str(peer) for peer in config.datasets["third"].peers] == ["lab"]
