"""The commands that project a book: its run-off, its profit, and its prices."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from thiele._book.cases import Bases
from thiele._jobs.runner import Step
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.cli.pictures import Picture, canvas
from thiele.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from thiele.projection.profits import ProfitTest, Tested

_RESERVES, _TARGET = "Reserves", "Pricing each policy for one target"

Frequency = Annotated[int, Option(help="Periods in a year.")]
Reserving = Annotated[
    Path | None,
    Option(help="Hold them on the basis of this product file.", rich_help_panel=_RESERVES),
]
Scenario = Annotated[
    str | None,
    Option(
        help="Hold them on this scenario of the product.", metavar="NAME", rich_help_panel=_RESERVES
    ),
]
Net = Annotated[bool, Option("--net", help="Hold net premium reserves.", rich_help_panel=_RESERVES)]
Floor = Annotated[
    float | None, Option(help="The least for each policy and state.", rich_help_panel=_RESERVES)
]


class _Held(NamedTuple):
    """The job with all its inputs, the reserving basis if it is another, and its name."""

    job: Job
    basis: Bases | None
    name: str


def _held(job: Job, file: Path | None, scenario: str | None) -> _Held:
    from thiele.risk.reserving import reserving_of

    held = reserving_of(job.described, file, scenario)
    return _Held(replace(job, also=tuple(held.files)), held.basis, held.name)


def _in_words(held: _Held, net: bool, floor: float | None) -> str:
    least = "" if floor is None else f", and are at least {terminal.figure(floor)} a policy"
    return f"{'Net premium reserves' if net else 'Reserves'} are held on {held.name}{least}."


def _by_year(frame: pl.DataFrame, frequency: int) -> pl.DataFrame:
    """The main figures of all groups together: the first ten years, and then ten at a time."""
    import polars as pl

    flows = [n for n in ("premiums", "benefits", "expenses", "interest") if n in frame.columns]
    profits = ["profit", *["net_profit"] * ("ceded" in frame.columns)]
    periods = frame.group_by("start", "end").agg(pl.sum(*flows, "reserve", *profits)).sort("end")
    year = (pl.col("start") * frequency).round().cast(pl.Int64) // frequency
    row = pl.when(year < 10).then(year).otherwise(year // 10 * 10).alias("row")
    return (
        periods.group_by(row, maintain_order=True)
        .agg(
            pl.first("start"), pl.last("end"), pl.sum(*flows), pl.last("reserve"), pl.sum(*profits)
        )
        .drop("row")
    )


def _show_money(frame: pl.DataFrame, keys: int) -> None:
    """To the cent, so that what is 0 but for the tolerance is shown as 0."""
    money = frame.columns[keys:]
    terminal.show_frame(frame.with_columns(frame[name].round(2) for name in money))


def project(
    job: Job,
    output: Output = None,
    frequency: Frequency = 12,
    by: Annotated[list[str] | None, Option(help="Group by this column.")] = None,
    picture: Picture = None,
    reserving: Reserving = None,
    reserving_scenario: Scenario = None,
    net: Net = False,
    floor: Floor = None,
) -> None:
    """Project the run-off: cash flows, reserves, and profit by source."""
    import polars as pl

    from thiele import plot
    from thiele.projection.holding import Rules
    from thiele.projection.run_offs import RunOffJob

    held, names = _held(job, reserving, reserving_scenario), tuple(dict.fromkeys(by or ()))
    job, rules = held.job, Rules.checked(net, floor)
    job.protect([output, picture])
    product = job.described.contract, job.described.basis
    work = RunOffJob(*product, held.basis, frequency, names, rules, **job.settings)
    with ExitStack() as stack:
        file = output and stack.enter_context(job.writer(output))
        draw = stack.enter_context(canvas(picture))
        done = job.run(work, "Projecting")
        frame = done.answer
        if file:
            file.write(frame)
        draw(plot.run_off, frame)
    terminal.say(f"Projected {terminal.counted(done.policies)}. {_in_words(held, net, floor)}")
    terminal.say("Times are years from now, and the reserve is that at the end.\n")
    _show_money(_by_year(frame, frequency), 2)
    sources = [name for name in frame.columns[len(names) :] if name.startswith("profit_")]
    terminal.say("\nThe profit of all years, not discounted, by source:\n")
    rows = [(name.removeprefix("profit_"), frame[name].sum()) for name in sources]
    rows.append(("in all", frame["profit"].sum()))
    terminal.show(["source", "profit"], [(name, round(float(x), 2)) for name, x in rows])
    if names:
        terminal.say("\nBy group, over all years:\n")
        sums = pl.sum("premiums", "benefits", "expenses", "interest", "profit")
        _show_money(frame.group_by(names, maintain_order=True).agg(sums), len(names))
    if held.basis is None and not net and floor is None and not job.future:
        terminal.say(
            "\nOn its own basis no profit emerges. Give --reserving FILE or --reserving-scenario "
            "NAME to hold prudent reserves."
        )
    terminal.show_use(done.use)
    where = f"Each period is in {output}." if output else "Give -o FILE to write each period."
    terminal.say(f"\n{where}" + (f" The picture is in {picture}." if picture else ""))


def _verdict(test: ProfitTest, discount: float) -> str:
    npv = terminal.figure(round(test.npv, 2))
    share = "" if test.margin is None else f", which is {test.margin:.2%} of the premiums' value"
    if test.payback is None:
        payback = "The discounted profits never make good the losses."
    elif test.payback == 0:
        payback = "The discounted profits are never behind, so there is nothing to pay back."
    else:
        years = f"{test.payback:.4g} {'year' if test.payback == 1 else 'years'}"
        payback = f"The discounted profits make good the losses after {years}."
    return (
        f"At a discount of {100 * discount:.6g}%, the net present value is {npv}{share}.\n"
        f"The internal rate of return is {test.irr_note}.\n{payback}"
    )


def _test(
    job: Job,
    test: Tested,
    by: tuple[str, ...],
    words: str,
    output: Path | None,
    picture: Path | None,
) -> None:
    from thiele import plot
    from thiele.projection.grouped import GroupedProfitJob

    with ExitStack() as stack:
        file = output and stack.enter_context(job.writer(output))
        draw = stack.enter_context(canvas(picture))
        done = job.run(GroupedProfitJob(test, by), "Testing")
        found = done.answer
        if file:
            for frame in found.frames():
                file.write(frame)
        draw(plot.signature, found.whole)
    assert isinstance(test.discount, float)
    terminal.say(f"Tested {terminal.counted(done.policies)}. {words}\n")
    terminal.say(_verdict(found.whole, test.discount))
    terminal.say("Time 0 bears the whole of the reserve, also for policies that are in force.\n")
    shown = found.whole.to_frame().select("time", "signature", "present_value", "cumulative")
    _show_money(shown, 1)
    if by:
        terminal.say("")
        terminal.show_frame(found.measures())
        terminal.say("A blank measure does not exist, or is not unique.")
    terminal.show_use(done.use)
    where = f"The accounts are in {output}." if output else "Give -o FILE to write the accounts."
    terminal.say(f"\n{where}" + (f" The picture is in {picture}." if picture else ""))


def _price(
    job: Job,
    test: Tested,
    targets: tuple[float | None, ...],
    by: tuple[str, ...],
    words: str,
    output: Path | None,
) -> None:
    from thiele.projection.grouped import RateTableJob
    from thiele.projection.prices import PriceJob

    prices = PriceJob.for_target(test, *targets)
    with ExitStack() as stack:
        file = output and stack.enter_context(job.writer(output))

        def write(step: Step[pl.DataFrame]) -> None:
            if file:
                file.write(step.partial)

        done = job.run(RateTableJob(prices, by, kept=20), "Pricing", write)
    terminal.say(f"Priced {terminal.counted(done.policies)} for the {prices.target}. {words}")
    terminal.say("A premium is the level that the product's premiums are multiples of.\n")
    terminal.show_frame(done.answer)
    if more := done.policies - done.answer.height:
        terminal.say(f"... and {more:,} more.")
    terminal.show_use(done.use, idle=["premium"])
    terminal.say(f"\nThe premiums are in {output}." if output else "\nGive -o FILE to write them.")


def profit(
    job: Job,
    output: Output = None,
    discount: Annotated[
        float | None, Option(help="The risk discount rate, such as 0.1 for 10%.")
    ] = None,
    frequency: Frequency = 1,
    by: Annotated[
        list[str] | None, Option(help="Group by this column, or put it beside each premium.")
    ] = None,
    picture: Picture = None,
    reserving: Reserving = None,
    reserving_scenario: Scenario = None,
    no_reserves: Annotated[
        bool, Option("--no-reserves", help="Hold none.", rich_help_panel=_RESERVES)
    ] = False,
    net: Net = False,
    floor: Floor = None,
    zeroise: Annotated[
        bool,
        Option(
            "--zeroise", help="Hold the least that leave no later loss.", rich_help_panel=_RESERVES
        ),
    ] = False,
    margin: Annotated[
        float | None, Option(help="Such as 0.05 for 5%.", rich_help_panel=_TARGET)
    ] = None,
    npv: Annotated[float | None, Option(help="For one policy.", rich_help_panel=_TARGET)] = None,
    irr: Annotated[
        float | None, Option(help="Such as 0.12 for 12%.", rich_help_panel=_TARGET)
    ] = None,
) -> None:
    """Test the profit, or find each policy's premium for a margin, NPV or IRR."""
    from thiele.projection.holding import Rules
    from thiele.projection.profits import Tested

    targets = margin, npv, irr
    given = sum(target is not None for target in targets)
    if given > 1:
        raise InputError("give one target: --margin, --npv or --irr")
    if discount is None and irr is None:
        raise InputError("give the risk discount rate, as in --discount 0.1 for 10%")
    if given and picture:
        raise InputError("--plot draws a profit test, and a target gives only premiums")
    if no_reserves and (reserving or reserving_scenario or net or zeroise or floor is not None):
        raise InputError("--no-reserves cannot go with another option for reserves")
    held, names = _held(job, reserving, reserving_scenario), tuple(dict.fromkeys(by or ()))
    job, rules = held.job, Rules.checked(net, floor, zeroise)
    job.protect([output, picture])
    contract, basis = job.described.contract, job.described.basis
    prudent = None if no_reserves else basis if held.basis is None else held.basis
    test = Tested(contract, basis, prudent, discount, frequency, rules, **job.settings)
    words = _in_words(held, net, floor)
    if no_reserves or zeroise:
        words = "Reserves are zeroised." if zeroise else "No reserves are held."
    if given:
        _price(job, test, targets, names, words, output)
    else:
        _test(job, test, names, words, output, picture)
