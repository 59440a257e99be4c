"""Advice on formulas, columns, panels and files."""

import contextlib
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as fi
from fastiv.cli import main

from .following import DATA, PLAIN, case, line, quoted, sieve, smooth, table

WRITE = r"[Ww]rite ((?:I|C)\(.*?\))(?:\.?$|\. | if| for|, )"


def with_control(code, data=DATA, **options):
    return line(f"y ~ {code} + [x ~ w]", data, **options)


def as_control(said):
    return with_control(quoted(said, WRITE))


case("For its dummies, write C(", lambda: with_control("i.g"), as_control)
case("Write I({}**{}).", lambda: with_control("c**3"), as_control)
case("nests terms and does not divide", lambda: with_control("1/c"), as_control)
case("is just", lambda: with_control("log(c**2)**2"), as_control)
case("only once. Write", lambda: with_control("c:z:c"), as_control)
case("For the ratio, write", lambda: with_control("c/z"), as_control)
case(
    "To subtract, write",
    lambda: line("y - c ~ [x ~ w]"),
    lambda said: line(f"{quoted(said, WRITE)} ~ [x ~ w]"),
)
case("Write ** for ^", lambda: with_control("I(c^2)"), lambda: with_control("I(c**2)"))
case(
    "Write np.",
    lambda: with_control("tanh(c)"),
    lambda said: with_control(quoted(said, r"Write (np\.\w+)") + "(c)"),
)


def foreign(function, argument):
    case(
        "Write {}(...)",
        lambda: with_control(f"{function}({argument})"),
        lambda said: with_control(quoted(said, r"Write (\w+)") + f"({argument})"),
    )


for call in (("i", "g"), ("ln", "c**2"), ("L", "c"), ("F", "c"), ("D", "c")):
    foreign(*call)
case(
    "Put a chain of methods",
    lambda: with_control("c.abs().clip(0, 1)"),
    lambda: with_control("I(c.abs().clip(0, 1))"),
)
case(
    "write C(a):C(b)",
    lambda: with_control("state^big"),
    lambda: with_control("C(state):C(big)"),
    lambda: line(f"{PLAIN} | state^big"),
)
case("For arithmetic, use I", lambda: line("y * c ~ [x ~ w]"), lambda: line("I(y * c) ~ [x ~ w]"))
case(
    "This function needs one outcome",
    lambda: fi.oliva("y + c ~ [x ~ w]", DATA),
    lambda: fi.oliva("I(y + c) ~ [x ~ w]", DATA),
    lambda: line("y + c ~ [x ~ w]"),
)
case(
    "Group by its name",
    lambda: with_control("I(c.groupby(level=0).shift())", DATA.set_index("firm")),
    lambda: with_control("I(c.groupby(firm).shift())", DATA.set_index("firm")),
)
case(
    "Move it into the bracket",
    lambda: with_control("c + x:c"),
    lambda said: line("y ~ c + " + quoted(said, r"as in (\[.*?\])")),
)
DATED = DATA.assign(day=DATA.day.dt.date)
case(
    "each is taken as a category",
    lambda: with_control("day", DATED),
    lambda said: with_control(quoted(said, WRITE), DATED),
)
case(
    "For a trend in days",
    lambda: with_control("day"),
    as_control,
    lambda said: with_control(quoted(said, r"categories (C\(.*\))")),
)
SPELLS = DATA.assign(spell=pd.to_timedelta(np.exp(DATA.y), "D"))
case(
    "For their length in days",
    lambda: fi.duration_iv("spell ~ [d ~ offered]", SPELLS),
    lambda said: fi.duration_iv(f"{quoted(said, WRITE)} ~ [d ~ offered]", SPELLS),
)
STRAY = DATA.assign(k=[*map(str, DATA.k[1:]), "refused"])
case(
    "mark it as missing, or write",
    lambda: with_control("k", STRAY),
    lambda said: with_control(quoted(said, WRITE), STRAY),
)
JUDGES = table(15_000).assign(judge=np.arange(15_000) // 3)
case(
    "absorb it as fixed effects",
    lambda: with_control("C(judge)", JUDGES),
    lambda said: line(quoted(said, r"'(y ~ .*?)'"), JUDGES),
)
case(
    "use the mean of x in its other rows",
    lambda: line("y ~ [x ~ C(judge)]", JUDGES, method="gmm"),
    lambda: line("y ~ [x ~ C(judge)]", JUDGES),
    lambda: fi.smooth_iv("y ~ [x ~ C(judge)]", JUDGES),
    lambda said: line(f"y ~ [x ~ {quoted(said, r'other rows: (.*)[.]')}]", JUDGES),
)
case(
    "This function cannot absorb",
    lambda: fi.quantile_iv(f"{PLAIN} | state", DATA),
    lambda: fi.quantile_iv("y ~ C(state) + [x ~ w]", DATA),
    lambda said: [
        getattr(fi, name)(f"{PLAIN} | state", DATA)
        for name in quoted(said, "absorb them are (.*) and all").split(", ")
    ],
)
case(
    "write them as C(name).",
    lambda: fi.oliva(f"{PLAIN} | state", DATA.assign(p=1), importance="p"),
    lambda: fi.oliva("y ~ C(state) + [x ~ w]", DATA.assign(p=1), importance="p"),
)
case(
    "For two ways of clustering give",
    lambda: line(cluster="firm + year"),
    lambda said: line(cluster=eval(quoted(said, r"cluster=(\[.*?\])"))),
    lambda said: line(cluster=quoted(said, r"cluster='(.*?)'")),
)
case(
    "Give panel=(",
    lambda: with_control("lag(c)", cluster="firm"),
    lambda said: with_control("lag(c)", cluster="firm", panel=eval(quoted(said, r"=(\(.*?\))"))),
    lambda: with_control("lag(c)", DATA.assign(time=DATA.index), panel=(None, "time")),
)
case(
    "advance by one period. Give panel=",
    lambda: with_control("I(c.groupby(firm).shift())", DATA[::-1]),
    lambda said: with_control(
        "I(c.groupby(firm).shift())", DATA[::-1], panel=eval(quoted(said, r"panel=(\(.*?\))"))
    ),
)
MONTHS = DATA.assign(month=200100 + (DATA.year - 2000) // 5 * 96 + DATA.year - 1992)


def numbered(said):
    data = MONTHS.copy()
    exec(quoted(said, r"first: (.*?\))\."), {"data": data})
    assert with_control("lag(c)", data, panel=("firm", "month")).nobs == 540


case("number them first", lambda: with_control("lag(c)", MONTHS, panel=("firm", "month")), numbered)
ENDS = pd.to_datetime(DATA.year.astype(str) + np.where(DATA.big, "-06-30", "-12-31"))


def by_year(said):
    data = DATA.assign(end=ENDS)
    exec(quoted(said, r"as the time: (.*?year)\."), {"data": data})
    assert with_control("lag(c)", data, panel=("firm", "end")).nobs == 540


case(
    "give the years as the time",
    lambda: with_control("lag(c)", DATA.assign(end=ENDS), panel=("firm", "end")),
    by_year,
    lambda: with_control("c", DATA.assign(end=ENDS.dt.to_period("M")), panel=("firm", "end")),
)
WORDED = DATA.assign(day=DATA.day.dt.strftime("%d %B %Y"))
case(
    "Convert it with pandas.to_datetime",
    lambda: line(data=WORDED, panel=("firm", "day")),
    lambda: line(data=WORDED.assign(day=pd.to_datetime(WORDED.day)), panel=("firm", "day")),
)
case(
    "Align them with reindex",
    lambda: fi.linear_iv(fi.Arrays(DATA.y, DATA.x[::-1], DATA.w)),
    lambda: fi.linear_iv(fi.Arrays(DATA.y, DATA.x[::-1].reindex(DATA.index), DATA.w)),
    lambda: fi.linear_iv(fi.Arrays(DATA.y, DATA.x[::-1].to_numpy(), DATA.w)),
)
SHIFTED = DATA.x.set_axis(DATA.index + 1)
case(
    "If that is meant, pass",
    lambda: fi.linear_iv(fi.Arrays(DATA.y, SHIFTED, DATA.w)),
    lambda: fi.linear_iv(fi.Arrays(DATA.y, SHIFTED.to_numpy(), DATA.w)),
)
case("For bare points", lambda: sieve().predict([0, 1]), lambda: sieve().curve([0, 1]))
YEARS = DATA.assign(
    t=DATA.year.astype("float32"),
    t2=(DATA.year**2).astype("float32"),
    t3=(DATA.year**3.0).astype("float32"),
)
case(
    "or use orthogonal",
    lambda: with_control("t + t2 + t3", YEARS),
    lambda said: with_control(quoted(said, r"as in (poly.*\))"), YEARS),
)


def saved(name, content=None):
    if content is None:
        (DATA.to_parquet if name.endswith("parquet") else DATA.to_csv)(name, index=False)
    else:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def without_pyarrow(tools):
    with tools.patch.context() as patch:
        patch.setitem(sys.modules, "pyarrow", None)
        line(data="d.csv")


def loaded():
    return line(data=fi.read_table(saved("d.csv")))


case("Only Parquet is read from its path", without_pyarrow, loaded)
case("is not Parquet. Load", lambda: line(data=saved("d.csv")), loaded)
case(
    "Load the columns first",
    lambda: fi.kernel_iv(PLAIN, saved("d.parquet")),
    lambda: fi.kernel_iv(PLAIN, fi.read_table("d.parquet")),
)


case(
    "or load the data with",
    lambda: with_control("lag(c)", saved("d.parquet"), panel=("firm", "year")),
    lambda: with_control("lag(c)", fi.read_table("d.parquet"), panel=("firm", "year")),
)


def reading(phrase, content, **options):
    case(
        phrase,
        lambda: fi.read_table(saved("d.csv", content)),
        lambda: fi.read_table("d.csv", **options),
    )


reading("Say which mark is decimal", 'a,b\n"1,234",1\n"2,345",2\n', decimal=".")
reading(
    "options separator and header_row",
    "a,b\n" + "1,2\n" * 2 + "c;d\n1,5;2,5\n",
    separator=";",
    header_row=4,
)
reading("Several rows could be the header", "p,q\na,b\n1,2\n3,4\n", header_row=2)
reading("The first row holds numbers", "2000,2001\n1,2\n3,4\n", header_row=1)
reading("is garbled, give", "town,n\nŁódź,1\nKraków,2\n".encode("cp1250"), encoding="cp1250")
case(
    "name its encoding",
    lambda: fi.read_table(saved("d.csv", "a,b\né,1\n".encode("cp1252")), encoding="utf-8"),
    lambda: fi.read_table("d.csv", encoding="cp1252"),
)


def two_sheets():
    with pd.ExcelWriter("d.xlsx") as writer:
        for sheet in ("one", "two"):
            DATA[:5].to_excel(writer, sheet_name=sheet, index=False)
    fi.read_table("d.xlsx")


R_FILES = Path(__file__).parents[1] / "sources" / "files"
case("The workbook has the sheets", two_sheets, lambda: fi.read_table("d.xlsx", sheet="two"))
case(
    "The R file has the tables",
    lambda: fi.read_table(R_FILES / "workspace.RData"),
    lambda said: fi.read_table(R_FILES / "workspace.RData", sheet=quoted(said, r"tables (\w+)")),
)
case(
    "name its code page",
    lambda: fi.read_table(R_FILES / "latin.rds"),
    lambda: fi.read_table(R_FILES / "latin.rds", encoding="latin-1"),
)


def command(words):
    """Return what the command prints, and raise its error."""
    name, *flags = words.split()
    with contextlib.redirect_stderr(io.StringIO()) as error:
        if main([name, saved("d.csv"), "y ~ [x + x:big ~ w + w:big] + big", *flags]):
            raise fi.FastIVError(error.getvalue())


case(
    "so give --by",
    lambda: command("linear-iv --average-derivative --plot p.png"),
    lambda: command("linear-iv --average-derivative --plot p.png --by big"),
)


def unsorted_stream(tools):
    tools.patch.setattr("fastiv.moments.scores.MOST_HELD", 1000)
    DATA.sample(frac=1, random_state=0).to_parquet("d.parquet")
    smooth(data="d.parquet", panel=("firm", "year"), lags=2)


case(
    "must be stored sorted",
    unsorted_stream,
    lambda: line(data=fi.read_table("d.parquet"), panel=("firm", "year"), lags=2),
    lambda: line(data=saved("sorted.parquet"), panel=("firm", "year"), lags=2),
    lambda: line(data="d.parquet", cluster="firm"),
)
