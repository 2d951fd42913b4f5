"""The groups of options that commands share."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer


def option(metavar: str | None, help: str, *flags: str) -> Any:
    """An option; `metavar` stands for its value in the help."""
    return typer.Option(*flags, metavar=metavar, help=help, show_default=False)


Text = str | None
Json = Annotated[bool, option(None, "Print one JSON object and nothing else.", "--json")]
Output = Annotated[
    str, option("FILE", "Write the CSV here, not to standard output.", "--output", "-o")
]
Load = Annotated[Text, option("FILE", "In place of --model: a fit saved by pplx fit --save.")]
Plot = Annotated[Text, option("FILE", "Draw the result as a .png, .pdf or .svg file.")]
Seed = Annotated[int, option("N", "The seed of all that is random; by default 0.", "--seed")]


@dataclass
class Source:
    """Where the record is, and how to read it. The names are those of the readers' arguments."""

    file: Annotated[
        Text,
        typer.Argument(
            metavar="[FILE]",
            help="Delimited text, xlsx, JSON or Parquet; - is standard input.",
            show_default=False,
        ),
    ] = None
    example: Annotated[Text, option("NAME", "In place of FILE: ridgecrest or coal.")] = None
    time: Annotated[
        list[str] | None,
        option(
            "COL",
            "The column of times, by name or position from 0; repeatable, for its "
            "parts. [COL] joins no other to it.",
        ),
    ] = None
    mark: Annotated[Text, option("COL", "The column of marks, such as magnitudes.")] = None
    type: Annotated[Text, option("COL", "The column of types, or of a long table's series.")] = None
    unit: Annotated[Text, option("U", "The unit of time: ns, us, ms, s, min, h, d, w or y.")] = None
    start: Annotated[
        Text, option("TIME", "Where the window begins: a number or a date. Before it is history.")
    ] = None
    end: Annotated[Text, option("TIME", "Where it ends; by default at the last event.")] = None
    ties: Annotated[
        Text, option("RULE", "For equal times: jitter (default), merge, keep or error.")
    ] = None
    floor: Annotated[float | None, option("X", "Leave out events with a mark below X.")] = None
    only: Annotated[
        list[str] | None,
        option("LABEL", "Keep only this type or series, or rows with COL=LABEL; repeatable."),
    ] = None
    by: Annotated[
        list[str] | None,
        option("COL", "Fit a record for each trial or series in this column; or restart, or none."),
    ] = None
    dropna: Annotated[
        bool | None, option(None, "Leave out rows with no time, mark or type.", "--dropna")
    ] = None
    bin: Annotated[
        float | None, option("WIDTH", "Count the events in bins, and use the counts.")
    ] = None
    counts: Annotated[
        bool | None,
        option(
            None, "Whether rows are bins or events; by default as they look.", "--counts/--events"
        ),
    ] = None
    count: Annotated[Text, option("COL", "The column of counts; implies --counts.")] = None
    missing: Annotated[Text, option("RULE", "What absent bins mean: zero or widen.")] = None
    label: Annotated[Text, option("EDGE", "Whether a time is its bin's start or end.")] = None
    cumulative: Annotated[
        bool | None,
        option(None, "Whether the counts are running totals.", "--cumulative/--no-cumulative"),
    ] = None
    calendar: Annotated[Text, option("NAME", "The periods are iso or mmwr weeks, or month.")] = None
    clock: Annotated[
        Text, option("FORM", "Numbers tell the time of day as hhmm or hhmmss, or in a unit.")
    ] = None
    epoch: Annotated[
        Text, option("U", "Times are s, ms, us or ns since 1970; excel days; or none of these.")
    ] = None
    dayfirst: Annotated[
        bool | None,
        option(None, "Whether 01/02/2024 is in February or January.", "--dayfirst/--monthfirst"),
    ] = None
    tz: Annotated[Text, option("ZONE", "The zone of dates that name none: Europe/Rome.")] = None
    decimal: Annotated[Text, option("MARK", "The decimal mark: . or ,")] = None
    header: Annotated[
        bool | None,
        option(None, "Whether a first row of numbers names the columns.", "--header/--no-header"),
    ] = None
    sep: Annotated[Text, option("CHAR", "The separator of cells; also tab or space.")] = None
    encoding: Annotated[Text, option("NAME", "That of a text file, such as cp1251.")] = None
    sheet: Annotated[Text, option("NAME", "The sheet of a workbook.")] = None


MODELS = (
    "arma, hawkes, neyman-scott, poisson, renewal, etas, dynamic-contagion, multivariate-hawkes, "
    "self-correcting, acd, log-acd, aci or inarma:p=P,q=Q"
)
ModelName = Annotated[
    Text,
    option(
        "SPEC", f"One of {MODELS}; by default arma. A SPEC is NAME or NAME:KEY=VALUE,...", "--model"
    ),
]


@dataclass
class Parts:
    """The parts of a model. The names are those of the models' arguments."""

    immigration: Annotated[
        Text,
        option(
            "SPEC",
            "constant (default), piecewise-constant, spline, periodic:period=P, kernel-smoothed, "
            "weibull-renewal, gamma-renewal or log-normal-renewal.",
        ),
    ] = None
    ar: Annotated[
        Text,
        option(
            "SPEC",
            "The kernel of every event's offspring: exponential (default), omori, omori-utsu, "
            "gamma, weibull, log-normal, histogram or spline; or a sum, as in exponential+omori.",
        ),
    ] = None
    ma: Annotated[Text, option("SPEC", "The kernel of an immigrant's burst, as for --ar.")] = None
    ar_marks: Annotated[
        Text,
        option(
            "SPEC",
            "A multiplier on the AR kernel. Unobserved: exponential, gamma or log-normal. From "
            "--mark: observed or gutenberg-richter.",
        ),
    ] = None
    ma_marks: Annotated[Text, option("SPEC", "The same for the MA kernel.")] = None
    background: Annotated[
        Text, option("SPEC", "An immigration of further events that cause no burst.")
    ] = None
    hidden: Annotated[bool, option(None, "Immigrants are not in the record.", "--hidden")] = False


@dataclass
class Fitting:
    """How to fit."""

    method: Annotated[
        str,
        option(
            "NAME",
            "auto (default), mle, em or mcem; for counts also posterior-mean, moments, risc, "
            "bh-em, inar, whittle or uniform.",
        ),
    ] = "auto"
    fixed: Annotated[
        list[str] | None,
        option("PATH", "Hold a parameter, such as ar.scale, at its value in the SPEC; repeatable."),
    ] = None
    starts: Annotated[int | None, option("N", "How many starting points to try.")] = None
    seed: Seed = 0
