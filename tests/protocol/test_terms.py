"""The parser of terms and tests, and the questions that no federation could accept."""

import random
import time

import pytest

from pride_coordinator.planning import draw_plan
from pride_protocol import capabilities
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Atom, Comparison, parse_terms, parse_test, term_text
from pride_protocol.v1 import run_pb2 as wire
from tests.coordinator.test_planning import party

PIECES = [
    *("a", "gene_*", "`", "`b c`", "log(", "spline(", "factor(", "eval(", ")", "(", "+", ":", " "),
    *("==", "<", ">=", "!", "and ", "&", "1e9", "-3", "nan", '"', "'", "é", "\n", "\0", "{", "\\"),
]


def spec(**options):
    return RunSpec.from_options("study", "y", **{"epsilon": 1} | options)


def test_every_kind_of_term():
    assert parse_terms(" age+ `a + *`:factor( b ) + log(gene_*)+spline(größe.2)") == (
        (Atom("age"),),
        (Atom("a + *"), Atom("b", "factor")),
        (Atom("gene_*", "log", is_pattern=True),),
        (Atom("größe.2", "spline"),),
    )


def test_every_kind_of_comparison():
    assert parse_test("age>=-6.5 AND `a b` = 'x & y' & sex != F") == (
        Comparison("age", ">=", "-6.5"),
        Comparison("a b", "==", "x & y"),
        Comparison("sex", "!=", "F"),
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_text_crashes_the_parser_and_what_it_reads_can_be_written_back(seed):
    draw, accepted = random.Random(seed), [0, 0]
    for _ in range(10_000):
        text = "".join(draw.choices(PIECES, k=draw.randint(0, 6)))
        for kind, parse in enumerate((parse_terms, parse_test)):
            try:
                found = parse(text)
            except UsageError as error:
                message = str(error)
                assert message.isprintable()
                continue
            accepted[kind] += 1
            if parse is parse_terms:
                assert parse_terms(" + ".join(map(term_text, found))) == found
    assert min(accepted) > 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a +", "a column's name at its end"),
        ("a / b", r'a \+, a \* or a : at "/ b"'),
        ("a * b * c:d", "interaction of more than 3"),
        ("a * b_*", "pattern in an interaction"),
        ("exec(a)", "its functions are log, spline, factor"),
        ("log(" * 2000, "needs a \\)"),
        ("a:" * 4000 + "a", "interaction of more than 3"),
        ("a+" * 10**6, "the limit is 10,000"),
        ("a" * 201, "more than 200 characters"),
        ("+".join(["a*"] * 21), "more than 20 patterns"),
        ("a*:b", "pattern in an interaction"),
    ],
    ids=lambda text: text[:12],
)
def test_a_malformed_or_huge_term_gets_a_short_message_at_once(text, words):
    start = time.process_time()
    with pytest.raises(UsageError, match=words) as caught:
        spec(terms={"lab": text})
    assert len(str(caught.value)) < 300
    assert time.process_time() - start < 1


def test_an_effect_changes_the_defaults_and_nothing_that_is_given():
    assert (spec().penalty, spec().question.missing) == (None, "mean")
    assert (spec(effect="x").penalty, spec(effect="x").question.missing) == (0, "drop")
    given = spec(
        effect="x", penalty="cv", missing="mean", terms=["a=x + z"], where=["a=x>1", "a=z=2"]
    )
    assert (given.penalty, given.question.missing) == (None, "mean")
    assert given.question.where == {"a": "x>1 and z=2"}
    assert RunSpec.from_wire(given.to_wire()) == given

    by_rpc = spec().to_wire()
    by_rpc.effect = "x"
    assert RunSpec.from_wire(by_rpc) == spec(effect="x", method="pride")
    by_rpc.ClearField("method")
    assert RunSpec.from_wire(by_rpc) == spec(effect="x")


@pytest.mark.parametrize(
    "options",
    [{"penalty": 0}, {"missing": "drop"}, {"terms": {"a": "x"}}, {"loss": "cox", "time": "t"}],
)
def test_the_first_release_cannot_take_a_question_for_a_plain_run(options):
    message = spec(**options).to_wire()
    assert message.method == wire.METHOD_UNSPECIFIED
    assert set() < set(message.needs) <= capabilities.supported()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "cox"}, "needs --time"),
        ({"time": "t"}, "is for --loss cox"),
        ({"exposure": "t"}, "is for --loss poisson"),
        ({"loss": "cox", "time": "age"}, 'clinic does not list "age"'),
        ({"effect": "x", "solver": "sdca"}, "needs a --lambda above 0"),
        ({"terms": ["x + z"]}, "starts with a party's name"),
        ({"terms": ["lab=x", "lab=z"]}, "names lab twice"),
        ({"terms": ["registry=x"]}, "no party in the run"),
        ({"where": ["lab=x > 1"]}, "does not hold the response"),
        ({"where": ["clinic=x > 1"] * 11}, "more than 10 comparisons"),
        ({"where": ["clinic=x > high"]}, "needs a number"),
        ({"terms": ["lab=spline(x)"]}, r"and not spline\(x\)"),
        ({"terms": ["lab=x:z"]}, "and not x:z"),
        ({"terms": ["lab=x + log(x)"]}, 'release "x" twice'),
    ],
)
def test_a_question_that_cannot_be_asked_never_becomes_a_plan(options, words):
    parties = [party("clinic", responses=["y", "t"]), party("lab")]
    for each in parties:
        each.hello.capabilities[:] = capabilities.supported()
    assert draw_plan(spec(terms=["clinic=spline(x) + x:z"]), [], parties).members
    with pytest.raises(PrideError, match=words):
        draw_plan(spec(**options), [], parties)


@pytest.mark.parametrize(
    ("text", "expanded"),
    [
        ("a * b", "a + b + a:b"),
        ("b + a* b + a:b", "b + a + a:b"),
        ("a*log(b)", "a + log(b) + a:log(b)"),
        ("spline(a)*`b c`", "spline(a) + `b c` + spline(a):`b c`"),
        ("a*b:c", "a + b:c + a:b:c"),
        ("a*b * c", "a + b + c + a:b + a:c + b:c + a:b:c"),
        ("log(a)*b*c", "log(a) + b + c + log(a):b + log(a):c + b:c + log(a):b:c"),
        ("a* + *b + a*b", "a* + *b + a*b"),
    ],
)
def test_a_star_crosses_terms_wherever_it_cannot_be_part_of_a_pattern(text, expanded):
    assert " + ".join(map(term_text, parse_terms(text))) == expanded
