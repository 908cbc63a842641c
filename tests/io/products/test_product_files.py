"""Product files give the contract and basis that the same description gives in Python."""

import math
import subprocess
import sys

import pytest

import thiele as th
from thiele.io.products.builder import build_product
from thiele.io.products.reading import read_product, read_scenarios

DISABILITY = """\
format = 1

[formulas]
mortality = "5e-4 + 7.5858e-5 * exp(0.087498 * age)"
recovery = "0.1 * inception"
inception = "4e-4 + 3.4674e-6 * exp(0.138155 * age)"

[basis]
interest = 0.05

[basis.transitions]
"healthy -> sick" = "rating * inception"
"sick->healthy" = "recovery"
"healthy -> dead" = "mortality"
"sick -> dead" = "mortality"

[contract]
term = "65 - issue_age"

[contract.benefits]
income = { while = "sick", amount = "income", frequency = 12, timing = "arrear" }
death = { on = "dead", amount = 50000 }

[contract.premiums]
level = { while = "healthy", frequency = 12 }
"""
DEATH = ("alive", "dead")


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "product.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def life(rate="0.01", interest="0.04", basis="", contract='benefits.d = { on = "dead" }', more=""):
    return (
        f"format = 1\n[basis]\ninterest = {interest}\n{basis}\n"
        f'[basis.transitions]\n"alive -> dead" = {rate}\n[contract]\n{contract}\n{more}'
    )


def test_the_disability_product(write):
    contract, basis = read_product(write(DISABILITY))
    inception = 4e-4 + 3.4674e-6 * math.exp(0.138155 * 50)
    rates = basis.model.transitions
    assert basis.model.states == ("healthy", "sick", "dead")
    assert rates["healthy", "sick"](age=50, rating=2) == pytest.approx(2 * inception, rel=1e-15)
    assert rates["sick", "healthy"](age=50) == pytest.approx(0.1 * inception, rel=1e-15)
    assert basis.interest == 0.05
    assert repr(contract) == repr(
        th.Contract(
            65 - th.col("issue_age"),
            {
                "income": th.While("sick", th.col("income"), frequency=12, timing="arrear"),
                "death": th.On("dead", 50_000),
            },
            {"level": th.While("healthy", frequency=12)},
        )
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, line_end):
    text = DISABILITY.replace("dead", "décédé").replace("\n", line_end)
    assert read_product(write(text, encoding))[1].model.states == ("healthy", "sick", "décédé")


def test_every_key_of_a_payment(write):
    payments = """
    [contract.benefits]
    a = { while = ["alive", "dead"], start = 1, end = "term", waiting = "1/4", max_duration = 2 }
    b = { on = "dead", source = "alive", frequency = 4, start = 2, end = 9, amount = "reserve" }
    c = { at = "term", state = "*", amount = 7 }
    [contract.premiums]
    p = { at = 0, state = "alive" }
    [contract.expenses]
    e = { while = "*", amount = "0.05 * premium" }
    """
    term = th.col("term")
    expected = th.Contract(
        None,
        {
            "a": th.While(["alive", "dead"], start=1, end=term, waiting=0.25, max_duration=2),
            "b": th.On("dead", th.reserve, source="alive", frequency=4, start=2, end=9),
            "c": th.At(term, None, 7),
        },
        {"p": th.At(0, "alive")},
        {"e": th.While(None, 0.05 * th.premium)},
    )
    assert repr(read_product(write(life(contract=payments)))[0]) == repr(expected)


@pytest.mark.parametrize(
    ("keys", "frequency"), [("", 1), ("frequency = 12", 12), ('frequency = "continuous"', None)]
)
def test_natural_premiums(write, keys, frequency):
    text = life(more=f"natural_premiums = {{ {keys} }}")
    assert read_product(write(text))[0].premiums.frequency == frequency


@pytest.mark.parametrize(
    ("entry", "at", "q"),
    [
        ("{ q = [0.1, 0.2], first_age = 40 }", {"age": 41.5}, 0.2),
        ('{ q = [0.1, nan, 0.3], beyond = "last" }', {"age": 70}, 0.3),
        ("{ policy_years = [0.1, 0.05] }", {"time": 1}, 0.05),
        ("{ q = [[0.1, 0.2]], first_age = 9, first_year = 2020 }", {"age": 9, "year": 2021}, 0.2),
        (
            '{ q = [[0.5, 0.3]], edges = [0, "1/12", "13/12"], first_age = 40 }',
            {"age": 41, "duration": 0.5},
            0.3,
        ),
        (
            "{ select = [[0.1]], ultimate = [0.4], first_age = 60, first_ultimate_age = 61 }",
            {"issue_age": 60, "time": 1},
            0.4,
        ),
        (
            "{ q = [0.1], base_year = 2020, improvement = { rates = [0.5], first_age = 0 } }",
            {"age": 0, "year": 2022},
            0.025,
        ),
        ('{ table = "soa:2360" }', {"issue_age": 60, "time": 1}, 0.00868),
        ('{ table = "soa:2360", rows = "issue" }', {"issue_age": 60, "time": 1}, 0.00776),
        ('{ table = "soa:1505", index = 1 }', {"time": 0}, 0.081),
        (
            '{ table = "soa:17", improvement = "soa:908", base_year = 2000 }',
            {"age": 0, "year": 2000},
            0.00245,
        ),
        ('{ by = "sex", cases = { M = { q = [0.3] }, F = 0.1 } }', {"age": 0, "sex": "M"}, 0.3),
        (
            "{ second_life = { q = [0.1, 0.2], first_age = 30 } }",
            {"second_issue_age": 30, "time": 1},
            0.2,
        ),
    ],
)
def test_tables(write, entry, at, q):
    rate = read_product(write(life(entry)))[1].model.transitions[DEATH]
    assert -math.expm1(-rate(**at)) == pytest.approx(q, rel=1e-13)


def test_files_are_found_from_the_product_and_listed(write, tmp_path):
    (tmp_path / "data").mkdir()
    table, scale, curve = (tmp_path / "data" / name for name in ("q.csv", "s.csv", "spot.csv"))
    table.write_text("Alter;Tod\n40;1,250\n")
    scale.write_text("age,male,female\n40,1,50\n")
    curve.write_text("maturity,rate\n1,0.01\n2,0.02\n")
    options = '{ decimal = ",", columns = { age = "Alter", q = "Tod" } }'
    improvement = '{ scale = "data/s.csv", column = "female", per = 100 }'
    rate = (
        f"{{ table = 'data\\q.csv', per = 1000, fractional = 'uniform', options = {options}, "
        f"improvement = {improvement}, base_year = 2020 }}"
    )
    path = write(life(rate, '{ curve = "data/spot.csv", beyond = "error" }'))
    _, basis = read_product(path)
    assert basis.model.transitions[DEATH](age=40, year=2021) == pytest.approx(0.000625)
    assert basis.interest.discount(2) == pytest.approx(1.02**-2)
    with pytest.raises(th.InputError):
        basis.interest.discount(3)
    assert build_product(path).files == [path, table, scale, curve]


def test_a_loading_and_a_premium_basis(write):
    keys = """
    proportional_hazard = { rho = 0.8, target = "dead" }
    premium_basis = { interest = 0.02, scale = { "alive -> dead" = 3 } }
    """
    _, basis = read_product(write(life(basis=keys)))
    assert basis.model.transitions[DEATH]() == pytest.approx(0.0125)
    assert basis.premium_basis.model.transitions[DEATH]() == pytest.approx(0.03)
    assert (basis.interest, basis.premium_basis.interest) == (0.04, 0.02)


def test_a_second_life_has_its_own_age(write):
    second = '[basis.second_life.transitions]\n"alive -> dead" = { q = [0.1, 0.2], first_age = 30 }'
    text = life(contract='benefits.d = { on = "dead/dead" }', more=second)
    rates = read_product(write(text))[1].model.transitions
    at = {"issue_age": 70, "second_issue_age": 30, "time": 1}
    assert rates["alive/alive", "alive/dead"](**at) == pytest.approx(-math.log(0.8))
    assert rates["alive/alive", "dead/alive"](**at) == 0.01


def test_scenarios(write):
    more = "[scenarios.heavy]\nscale = { dead = 1.5 }\n[scenarios.low]\ninterest_shift = -0.01"
    curve = "{ maturities = [1, 5], rates = [0.02, 0.03] }"
    scenarios = read_scenarios(write(life(interest=curve, more=more)))
    assert list(scenarios) == ["heavy", "low"]
    assert scenarios["heavy"].model.transitions[DEATH]() == pytest.approx(0.015)
    assert scenarios["low"].interest.rates == pytest.approx([0.01, 0.02])
    assert read_scenarios(write(life())) == {}


CHAIN = "[formulas]\n" + "".join(f'f{k} = "f{k + 1}"\n' for k in range(2000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "starts with the line: format = 2"),
        ("format = 3\nnovelty = 1", "this is format 3"),
        ("format = true", "format must be a whole number from 1 to 2"),
        ("format = 1\n[basis", "not valid TOML"),
        ("format = 1\nx = " + "[" * 5000, "nested too deeply|not valid TOML"),
        (life(basis="intrest = 1"), 'basis: unknown key "intrest". Did you mean "interest"'),
        (life(interest="5"), "write 5% as 0.05"),
        (life(interest='"age"'), "basis.interest: a plain number is needed"),
        (life("-1"), "rate of alive -> dead must be at least 0"),
        (life("true"), 'basis.transitions."alive -> dead": a number or a formula is needed'),
        (life('{ tabel = "x" }'), 'Did you mean "table"'),
        (life('{ table = "absent.csv" }'), "absent.csv: there is no such file"),
        (life('{ table = "soa:3610" }'), "is an improvement scale"),
        (life("{ q = [0.1], base_year = 2000 }"), "must be given together"),
        (life('1\n"alive->dead" = 2'), "given twice"),
        (life('1\n"alive" = 2'), "is not a transition"),
        (life(basis="proportional_hazard = { rho = 0 }"), '"rho" must be greater than 0'),
        (life(more='[formulas]\na = "b"\nb = "2 * a"'), "a -> b -> a"),
        (life(more="[formulas]\nage = 1"), "has a meaning of its own"),
        (life(more=CHAIN), "levels deep"),
        (life(more='benefits.x = { on = "deed" }'), 'benefits.x: unknown state "deed". Did you'),
        (
            life(more='benefits.x = { on = "dead", timing = "arrear" }'),
            'the key "timing" needs format = 2',
        ),
        (life(more='benefits.x = { on = "dead", while = "alive" }'), "only one of the keys"),
        (life(more='benefits.x = { whle = "alive" }'), 'Did you mean "while"'),
        (life(more="benefits.x = { at = 1 }"), 'the key "state" is missing'),
        (life(more='natural_premiums = {}\npremiums.p = { while = "alive" }'), "not both"),
        (life(more="[scenarios.s]\nscale = { ded = 2 }"), 'scenarios.s: unknown state "ded"'),
    ],
    ids=lambda value: value[-30:],
)
def test_faults_name_their_place(write, text, message):
    with pytest.raises(th.InputError, match=message) as error:
        read_product(write(text + "\n"))
    assert "product.toml" in str(error.value)


def test_the_readers_load_their_libraries_only_when_used():
    code = (
        "import sys, thiele.io.products, thiele.io.tables, thiele.io.curves, thiele.io.options\n"
        "thiele.io.tables.reading.read_table('soa:17')\n"
        "heavy = {'polars', 'pydantic', 'fastexcel', 'xlsxwriter', 'pandas', 'pymort'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
