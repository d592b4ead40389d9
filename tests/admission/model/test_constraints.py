import pytest

from caei.admission.model.constraints import Constraints, Requirement, Taint, Term, Toleration

LABELS = {"zone": "a", "gpus": "8"}


@pytest.mark.parametrize(
    ("key", "operator", "values", "matches"),
    [
        ("zone", "In", ("a", "b"), True),
        ("absent", "In", ("",), False),
        ("absent", "NotIn", ("a",), True),
        ("zone", "NotIn", ("a",), False),
        ("zone", "Exists", (), True),
        ("zone", "DoesNotExist", (), False),
        ("gpus", "Gt", ("4",), True),
        ("gpus", "Lt", ("8",), False),
        ("zone", "Gt", ("4",), False),
        ("zone", "Like", ("a",), False),
    ],
)
def test_requirements(key, operator, values, matches):
    assert Requirement(key, operator, values).matches(LABELS) is matches


@pytest.mark.parametrize(
    ("toleration", "tolerates"),
    [
        (Toleration("spot", value="yes"), True),
        (Toleration("spot", value="no"), False),
        (Toleration(operator="Exists"), True),
        (Toleration("spot", "Exists", effect="NoExecute"), False),
        (Toleration("other", "Exists"), False),
    ],
)
def test_tolerations(toleration, tolerates):
    constraints = Constraints(tolerations=(toleration,))
    assert constraints.allow("n", {}, (Taint("spot", "yes"),)) is tolerates


def test_a_preference_keeps_no_pod_out():
    assert Constraints().allow("n", {}, (Taint("spot", effect="PreferNoSchedule"),))


def test_one_term_is_enough_and_an_empty_one_matches_nothing():
    by_name = Term(match_fields=(Requirement("metadata.name", "In", ("n",)),))
    assert Constraints(terms=(Term(), by_name)).allow("n", LABELS, ())
    assert not Constraints(terms=(Term(), by_name)).allow("m", LABELS, ())
