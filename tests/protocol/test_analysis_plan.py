"""A plan's file: what each analysis inherits, and how a mistake is named."""

import pytest

from pride_lab.in_memory import plan_for
from pride_protocol.analysis_plan import MOST_PLAN_BYTES, planned_options, spec_for
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec

MAIN = {
    "dataset": "study",
    "response": "death",
    "time": "days",
    "loss": "cox",
    "effect": "therapy",
    "epsilon": 2,
    "weights": "w",
    "by": ["sex", "lab:grade"],
    "terms": {"clinic": "therapy + age", "lab": "grade + spline(nodes)"},
}


def spec_with(*also, **changes):
    spec = spec_for(planned_options(MAIN | changes | {"also": [*also]}))
    plan_for(spec, ["clinic", "lab"], ["clinic"])
    return spec


def test_a_further_analysis_is_the_main_one_but_for_what_it_names():
    spec = spec_with(
        {"name": "young", "where": {"clinic": "age < 50"}, "terms": {"lab": "grade + nodes"}},
        {"name": "ever", "loss": "logistic", "weights": "", "by": [], "lambda": 0.5},
    )
    assert spec.to_json()["also"] == [
        {
            "name": "young",
            "terms": {"clinic": "therapy + age", "lab": "grade + nodes"},
            "where": {"clinic": "age < 50"},
        },
        {
            "name": "ever",
            "loss": "logistic",
            "lambda": 0.5,
            "time": None,
            "weights": None,
            "by": [],
        },
    ]
    assert RunSpec.from_wire(spec.to_wire()) == spec
    assert spec.outcome_columns == ["death", "days", "w"]


def test_an_empty_table_takes_the_subgroup_away_and_the_description_has_every_change():
    spec = spec_with({"name": "all", "where": {}, "lambda": 1e-9}, where={"clinic": "age < 50"})
    assert not spec.also[0].question.where
    assert 'also "all" with {"lambda": 1e-09, "where": {}}' in str(spec)


def test_a_flag_overrides_the_file_in_all_analyses(tmp_path):
    file = tmp_path / "plan.toml"
    file.write_text(
        'dataset = "s"\nresponse = "y"\nepsilon = 1\nterms.a = "x"\n[[also]]\nname = "b"\n',
        "utf-16",
    )
    spec = spec_for(planned_options(file, epsilon=3, effect="x", terms=["b=z"], loss=None))
    assert [(each.epsilon, each.method, each.question.terms) for each in spec.analyses] == [
        (3, "sums", {"a": "x", "b": "z"})
    ] * 2


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"respons": "relapse"}, "`respons` is not a setting. Did you mean `response`"),
        ({"epsilon": 1}, "`epsilon` holds for the whole run"),
        ({"loss": "linear"}, "`loss` is not valid"),
        ({"by": 5}, "`by` is not valid"),
        ({"lambda": [1]}, "`lambda` is not valid"),
        ({"where": "age < 50"}, "`where` is not valid"),
        ({"where": {"clinic": "age <"}}, "--where needs a number"),
        ({"where": {"lab": "grade == 2"}}, "--where names lab"),
        ({"time": ""}, "--loss cox needs --time"),
        ({"loss": "logistic", "strata": "centre"}, "--strata is for --loss cox"),
        ({"entry": "days"}, "--entry must name another column"),
        ({"terms": {"lab": "grade + size"}}, "--terms of lab must name some of those"),
        ({"terms": {"lab": "gr*"}}, "have no pattern"),
        ({"terms": {"lab": ""}}, "--terms of lab must name some of those"),
        ({"by": ["a", "b", "c", "d"]}, "--by has 4 columns"),
        ({"by": ["a", "`a`"]}, "--by has one column twice"),
        ({"by": "registry:grade"}, "--by must say whose column"),
        ({"effect": "lab:nodes"}, "--effect and --by cannot both"),
        ({"effect": ""}, "--by gives an effect in subgroups"),
    ],
)
def test_a_mistake_is_named_with_its_analysis_and_its_key(analysis, message):
    with pytest.raises(UsageError, match=f'^In the analysis "second": .*{message}'):
        spec_with({"name": "first"}, {"name": "second"} | analysis)


@pytest.mark.parametrize(
    ("also", "changes", "message"),
    [
        ([{"name": str(n)} for n in range(9)], {}, "9 further analyses, and a run takes 8"),
        ([{"name": "a"}, {"name": "a "}], {}, "a `name` of its own"),
        ([{"name": "a"}, {}], {}, "number 2 needs a `name`"),
        ([{"name": "\x1b[2J"}], {}, r'"\\u001b\[2J": `name` may have 60 printable'),
        ([{"name": n} for n in "abc"], {"terms": {"clinic": "x+" * 4000 + "x"}}, "limit is 30,000"),
        ([], {"epsilon": "2"}, "`epsilon` is not valid"),
        ([], {"efect": "x"}, "Did you mean `effect`"),
        ([], {"method": "pride", "terms": {}}, "--by a column of lab.*needs --method sums"),
    ],
)
def test_a_plan_keeps_to_its_limits(also, changes, message):
    with pytest.raises(UsageError, match=message):
        spec_with(*also, **changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "There is no file"),
        (b"#" * (MOST_PLAN_BYTES + 1), "over 100,000 bytes"),
        (b"\xff\x00 =", "not valid TOML"),
        (b"by = " + b"[" * 5000, "not valid TOML"),
        (b'dataset = "s"', "needs --response"),
    ],
    ids=["absent", "long", "binary", "deep", "incomplete"],
)
def test_a_faulty_file_gets_a_clear_error(tmp_path, content, message):
    file = tmp_path / "plan.toml"
    if content:
        file.write_bytes(content)
    with pytest.raises(UsageError, match=message):
        spec_for(planned_options(file))


@pytest.mark.parametrize("fault", ["epsilon", "nested", "many"])
def test_a_received_analysis_cannot_bring_a_release_or_analyses_of_its_own(fault):
    message = spec_with({"name": "a"}).to_wire()
    if fault == "epsilon":
        message.also[0].epsilon = 50
    else:
        (message.also[0].also if fault == "nested" else message.also).extend([message.also[0]] * 8)
    with pytest.raises(UsageError, match="further analys"):
        RunSpec.from_wire(message)


def test_a_run_needs_what_its_further_analyses_need():
    spec = spec_with({"name": "a", "entry": "start"})
    assert {"also", "entry", "by", "weights"} <= set(spec.to_wire().needs)
