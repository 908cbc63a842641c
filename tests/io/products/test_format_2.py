"""What format 2 adds to product files, and that format 1 is not disturbed by it."""

import pickle

import numpy as np
import pytest
from pytest import approx

import thiele as th
from thiele.io.products.builder import build_product
from thiele.report import product_sections

LIFE = 'transitions = { "alive -> dead" = 0.01 }'
DEATH = 'benefits.death = { on = "dead" }'
LAPSE = 'moves."alive -> lapsed" = { probability = 0.5, at = 2 }'
RATES = "maturities = [1, 5, 10, 30], rates = [0.01, 0.02, 0.025, 0.09]"


def text(basis=LIFE, contract=DEATH, interest="0.03", formulas="", version=2):
    return (
        f"format = {version}\n[formulas]\n{formulas}\n[basis]\ninterest = {interest}\n{basis}\n"
        f"[contract]\nterm = 10\n{contract}\n"
    )


def rate(formula):
    return f"transitions = {{ \"alive -> dead\" = '{formula}' }}"


@pytest.fixture
def write(tmp_path):
    def write(content, name="product.toml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda **parts: th.read_product(write(text(**parts)))


def test_moves_keep_the_order_of_the_file(read):
    _, basis = read(
        basis="""[basis.moves]
        "alive -> lapsed" = [{ probability = 0.6, at = "65 - issue_age" },
                             { probability = "q", frequency = "mode", start = 1, end = 5 }]
        "alive → dead" = { probability = 0.01, frequency = 12 }"""
    )
    lapses = [
        th.Move(0.6, at=65 - th.col("issue_age")),
        th.Move(th.col("q"), frequency=th.col("mode"), start=1, end=5),
    ]
    moves = {("alive", "lapsed"): lapses, ("alive", "dead"): th.Move(0.01, frequency=12)}
    assert repr(basis.model._moves) == repr(th.Model(moves=moves)._moves)
    assert basis.model.states == ("alive", "lapsed", "dead")


def test_a_premium_basis_inherits_moves_and_a_second_life_has_its_own(read):
    _, basis = read(basis=f"{LIFE}\n{LAPSE}\npremium_basis.interest = 0.01")
    assert list(basis.premium_basis.model.moves) == [("alive", "lapsed")]
    _, both = read(
        basis=f"{LIFE}\nsecond_life.{LAPSE}", contract='benefits.x = { on = "dead/alive" }'
    )
    assert ("alive/alive", "alive/lapsed") in both.model.moves


def test_probabilities_and_decrements(read):
    _, basis = read(
        formulas='t = { q = [0.1, 0.2], fractional = "balducci" }',
        basis="""[basis.transitions]
        alive = { decrements = { dead = "t", lapsed = 0.3 } }
        "lapsed -> dead" = "force(0.5 * probability(t))"
        "lapsed -> alive" = 'decrements({"a": t, "b": 0.3})["b"]'""",
    )
    found = [float(mu(age=1.5)) for mu in basis.model.transitions.values()]
    assert found == approx([0.4 * np.log(2), 0.6 * np.log(2), -np.log(0.9), 0.6 * np.log(2)])


def test_payments(read):
    contract, _ = read(
        contract="""
        benefits.a = { on = "dead", amount = "maximum(1, pricing_reserve)", frequency = 12, timing = "advance" }
        premiums.b = { while = "alive", frequency = { by = "mode", cases = { M = 12, Y = 1 } } }
        expenses.c = { while = "alive", frequency = "continuous" }
        ceded.d = { while = "alive", amount = -3, frequency = "2 * 6" }"""  # noqa: E501
    )
    claim = th.On("dead", th.maximum(1, th.pricing_reserve), frequency=12, timing="advance")
    assert repr(contract.benefits["a"]) == repr(claim)
    assert contract.benefits["a"].amount._uses == {"pricing_reserve"}
    assert contract.premiums["b"].frequency(mode="M") == 12
    assert contract.expenses["c"].frequency is None
    assert contract.ceded["d"].frequency == 12
    natural, _ = read(contract=DEATH + '\nnatural_premiums.frequency = "mode"')
    assert natural.premiums.frequency(mode=4) == 4


def test_every_kind_of_interest(read, write):
    write("maturity,rate\n1,0.01\n5,0.02\n10,0.025\n30,0.09\n", "spot.csv")
    method = "smith_wilson = { last_liquid = 10, ultimate = 0.033, convergence = 50 }"
    cases = (
        f'A = {{ curve = "spot.csv", {method} }}, B = {{ {RATES}, {method} }}, C = 0.04, '
        'D = "rate + 0.001 * time", E = { states = { alive = 0.02, dead = "rate" } }'
    )
    _, basis = read(interest=f'{{ by = "currency", cases = {{ {cases} }} }}')
    found = basis.interest.cases
    curve = th.Curve.smith_wilson([1, 5, 10], [0.01, 0.02, 0.025], 0.033, convergence=50)
    assert found["A"].rates == approx(curve.rates)
    assert found["B"].rates == approx(curve.rates)
    assert found["C"] == 0.04
    assert found["D"](rate=0.01, time=2) == approx(0.012)
    assert found["E"]["alive"] == 0.02
    assert found["E"]["dead"](rate=0.05) == 0.05
    words = "".join(product_sections._interest(basis.interest))
    for expected in (
        "Where currency is A, interest follows a curve",
        f"α = {curve.alpha:.6g}",
        "Where currency is C, interest is 4% a year",
        "interest = rate + 0.001 * time",
        "Where currency is E, interest in alive is 2%",
    ):
        assert expected in words


@pytest.mark.parametrize(
    "word", ["pricing_reserve", "probability", "force", "decrements", "parameter"]
)
def test_new_words_capture_nothing_in_format_1(read, word):
    _, column = read(basis=rate(f"2 * {word}"), version=1)
    assert column.model.transitions["alive", "dead"](**{word: 0.1}) == 0.2
    _, named = read(basis=rate(f"2 * {word}"), formulas=f"{word} = 0.3", version=1)
    assert named.model.transitions["alive", "dead"]() == 0.6
    with pytest.raises(th.InputError, match="has a meaning of its own"):
        read(formulas=f"{word} = 0.3")
    with pytest.raises(th.InputError, match=word):
        read(basis=rate(f"2 * {word}"))


@pytest.mark.parametrize(
    "parts",
    [
        {"basis": f"{LIFE}\n{LAPSE}"},
        {"basis": f"{LIFE}\npremium_basis.moves = {{}}"},
        {"basis": "transitions.alive.decrements.dead = 0.1"},
        {"basis": rate("force(0.1)")},
        {"basis": rate('decrements({"a": 0.1})["a"]')},
        {"formulas": 't = { q = [0.1], fractional = "balducci" }'},
        {"contract": 'ceded.x = { on = "dead" }'},
        {"contract": 'benefits.x = { on = "dead", frequency = "mode" }'},
        {"contract": 'benefits.x = { on = "dead", frequency = 1, timing = "advance" }'},
        {"interest": '"rate"'},
        {"interest": "{ states = { alive = 0, dead = 0 } }"},
        {"interest": '{ by = "c", cases = { A = 0 } }'},
        {"interest": f"{{ {RATES}, smith_wilson = {{ last_liquid = 10 }} }}"},
    ],
    ids=str,
)
def test_what_is_new_needs_format_2(read, parts):
    read(**parts)
    with pytest.raises(th.InputError, match="needs format = 2"):
        read(**parts, version=1)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"basis": ""}, 'basis: the key "transitions" is missing'),
        ({"basis": 'moves."a -> b" = 0.5'}, 'moves."a -> b": a move is a table'),
        ({"basis": 'moves."a -> b" = []'}, "basis.moves: a -> b in moves needs"),
        ({"basis": 'moves."a -> b" = { probability = 2, at = 1 }'}, '"a -> b": the probability'),
        ({"basis": 'moves."a -> b" = { probability = 1 }'}, "at one time or with a frequency"),
        ({"basis": 'moves."a -> b" = { probabilty = 1, at = 1 }'}, 'mean "probability"'),
        ({"basis": "transitions.a.decrements = { b = 0.6, c = 0.6 }"}, "sum of the decrements"),
        ({"basis": 'transitions."a -> b".decrements.b = 0.6'}, "state that they leave"),
        ({"basis": 'transitions = { a.decrements.b = 0.6, "a -> b" = 1 }'}, "given twice"),
        ({"basis": rate('decrements({"a": 0.1})')}, "pick one"),
        ({"basis": rate('decrements({"a": 0.1})["b"]')}, 'unknown decrement "b"'),
        ({"contract": 'benefits.x = { on = "dead", frequency = "time" }'}, "cannot depend"),
        ({"contract": 'benefits.x = { on = "dead", frequency = 0 }'}, "frequency must be"),
        ({"interest": "{ states = { alive = 0 } }"}, 'no rates for "dead"'),
        ({"interest": '{ by = "c", cases = { A = 3, B = 0.01 } }'}, "write 5% as 0.05"),
        ({"interest": "{ policy_years = [0.01] }"}, "a table is not interest"),
        ({"interest": f"{{ {RATES}, smith_wilson.last_liquid = 40 }}"}, "within the curve's"),
        ({"interest": f'{{ {RATES}, smith_wilson = {{}}, beyond = "last" }}'}, "both say"),
    ],
    ids=str,
)
def test_faults(read, parts, message):
    with pytest.raises(th.InputError, match=message):
        read(**parts)


BOOK = """format = 2
by = "line"
[products]
TERM = "term.toml"
COUPLE = 'more\\couple.toml'
AGAIN = "term.toml"
"""


@pytest.fixture
def book(write):
    write(text(basis=f"{LIFE}\n{LAPSE}") + "[scenarios.own]\nscale.dead = 3", "term.toml")
    write("maturity,rate\n1,0.01\n", "more/spot.csv")
    survivor, curve = 'benefits.x = { while = "dead/alive" }', '{ curve = "spot.csv" }'
    write(text(f"{LIFE}\nsecond_life.{LIFE}", survivor, curve, version=1), "more/couple.toml")
    return lambda more="": write(BOOK + more, "book.toml")


def test_a_book_gives_choices_and_lists_its_files(book):
    found = build_product(book())
    assert found.contract.column == found.basis.column == "line"
    assert list(found.contract.cases) == ["TERM", "COUPLE", "AGAIN"]
    assert found.basis.cases["TERM"] is found.basis.cases["AGAIN"]
    assert [p.name for p in found.files] == ["book.toml", "term.toml", "couple.toml", "spot.csv"]
    assert pickle.loads(pickle.dumps(found.basis)).cases["TERM"].interest == 0.03


def test_the_scenarios_of_a_book(book):
    found = th.read_scenarios(
        book("[scenarios.all]\nscale = { dead = 2, 'alive->lapsed' = 0.5 }\ninterest_shift = 0.01")
    )

    def rates(name, label):
        return [mu() for mu in found[name].cases[label].model.transitions.values()]

    assert rates("own", "TERM") == approx([0.03])
    assert rates("own", "COUPLE") == approx([0.01] * 4)
    assert rates("all", "TERM") == approx([0.02])
    assert rates("all", "COUPLE") == approx([0.02] * 4)
    term, couple, _ = found["all"].cases.values()
    assert term.model.moves["alive", "lapsed"][0].probability() == 0.25
    assert term.interest == approx(0.04)
    assert couple.interest.rates == approx([0.02])


def test_a_book_of_books(book, write):
    book()
    outer = 'format = 2\nproducts.OLD = "book.toml"\nscenarios.x.scale.lapsed = 0'
    found = build_product(write(outer))
    assert found.contract.column == "product"
    assert found.contract.cases["OLD"].column == "line"
    assert list(found.scenarios) == ["own", "x"]
    assert "Where product is OLD and line is COUPLE" in product_sections.contract_section(
        found.contract
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('X = "more/../book.toml"', "cannot contain itself: book.toml -> book.toml"),
        ('X = "outer.toml"', "cannot contain itself: book.toml -> outer.toml -> book.toml"),
        ('X = "missing.toml"', r"products\.X: .*missing\.toml"),
        ('X = "bad.toml"', r"products\.X: .*bad\.toml, basis: interest must be"),
        ("X = 3", "name of a product file"),
        ("[scenarios.x]\nscale.daed = 2", 'scenarios.x: no product has .*mean "dead"'),
        ("[scenarios.own]", "scenario of this name too"),
        ("[basis]", "no basis or contract of its own"),
    ],
)
def test_faults_of_a_book(book, write, more, message):
    write('format = 2\nproducts.A = "book.toml"', "outer.toml")
    write(text(interest="3"), "bad.toml")
    with pytest.raises(th.InputError, match=message):
        th.read_product(book(more))


def test_books_that_multiply_are_refused(write):
    write(text(), "0.toml")
    for k in range(1, 21):
        last = write(f'format = 2\n[products]\nA = "{k - 1}.toml"\nB = "{k - 1}.toml"', f"{k}.toml")
    with pytest.raises(th.InputError, match="at most 10,000 products"):
        th.read_product(last)


def test_the_report_has_words_for_it_all(read):
    contract, basis = read(
        basis=f'{LAPSE}\nmoves."alive -> dead" = {{ probability = 0.1, frequency = 12, end = 5 }}',
        contract="""benefits.a = { on = "dead", frequency = 12, timing = "advance" }
        premiums.b = { while = "alive", frequency = "mode" }
        ceded.c = { on = "dead", frequency = "mode" }""",
    )
    words = product_sections.contract_section(contract)
    words += product_sections.basis_section(basis)
    for expected in (
        "counted as paid at the start of that month",
        "in advance at a frequency set by the policy&#x27;s mode",
        "at the end of that period, whose length is set by",
        ">ceded<",
        "At 2 years after issue",
        "At the end of each month, until 5 years after issue",
    ):
        assert expected in words
    assert "Rate a year" not in words
