"""A file opened as a table. Its content tells its format, and its name does not."""

import io
import re

from pplx._data import checks
from pplx._errors import PplxError
from pplx._io import names
from pplx._io.files import conversion, json_table
from pplx._io.files.layout import Known
from pplx._io.files.lines import UNSPLIT
from pplx._io.files.source import File, as_utf8, damaged, read_bytes
from pplx._io.files.text import TextTable
from pplx._io.files.transposed import values_along_lines
from pplx._io.options import FileOptions, Options
from pplx._io.table import FrameTable, Table


def open_table(path: File, file: FileOptions, options: Options) -> Table:
    """The columns that the options name help to tell the header from a title or from data."""
    source, data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _parquet_table(source, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise PplxError(f"{source} is an old or encrypted workbook. Save it as xlsx or CSV.")
    sep, notes, guessed = file.sep, list[str](), False
    if data.startswith(b"PK\x03\x04"):
        (data, notes), sep = conversion.sheet_as_csv(source, data, file.sheet), ","
    else:
        data, guessed = as_utf8(source, data, file.encoding)
        notes += ["The file is not UTF-8, and is read as Windows-1252."] * guessed
        if conversion.is_web_page(data):
            notes.append("The table is from a web page.")
            if (text := conversion.preformatted_text(source, data)) is None:
                text, sep = conversion.page_as_csv(source, data), ","
            data = text
    if sep == file.sep and json_table.is_json(data):
        table: Table = json_table.json_table(source, data)
    else:
        table = _text_table(source, data, sep, file.header, options)
    table.guessed_encoding = guessed
    table.notes += notes
    return table


def _text_table(
    source: str, data: bytes, sep: str | None, header: bool | None, options: Options
) -> Table:
    asked = options.asked()
    table = TextTable(source, data, sep, header, known := _known(asked))
    first_alone = all(name in (0, "0") for name in asked)
    if sep is None and _could_be_one_column(table):
        if options.decimal == ",":
            return TextTable(source, data, UNSPLIT, header, known)
        if options.decimal is None and first_alone:
            problem = f"The lines of {source} could be two columns, or one with decimal commas."
            remedy = "Pass decimal=',' if they are one, or sep=',' and time=0."
            raise PplxError(f"{problem} {table.listing()} {remedy}")
    if first_alone or all(name in ("time", "line") for name in asked):
        # With a column asked for, a few numbers on one line may be one event.
        return values_along_lines(table, 4 if asked and first_alone else 3)
    return table


def _known(asked: list[object]) -> Known:
    # A small number is a position, but 09102 or 2019 is a name.
    texts = [name for name in asked if isinstance(name, str)]
    keys = {names.key(name) for name in texts if not re.fullmatch(r"0|[1-9]\d{0,2}", name)}

    def known(name: str) -> bool:
        familiar = names.names_a_time(name) or names.names_a_count(name)
        familiar = familiar or names.period_in(name) in ("week", "month", "year")
        short = len(names.words(name)) <= 4 and ":" not in name
        pattern = re.fullmatch(r"y{2,4}[-/]mm[-/]dd", name.strip(), re.I)
        return bool((familiar and short) or pattern or names.key(name) in keys - {""})

    return known


def _could_be_one_column(table: TextTable) -> bool:
    """Whether the lines are like 12,25 or 09:30:01,250."""
    if (table.separator, table.names) != (",", ["", ""]):
        return False
    lines = [f"{a},{b}" for a, b in zip(table.sample(0), table.sample(1), strict=False)]
    patterns = (r"(?!(19|20)\d\d[01]\d[0-3]\d,)-?\d+,\d+", r".*:\d\d:\d\d,(\d{3})+")
    return any(all(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


def _parquet_table(source: str, data: bytes) -> FrameTable:
    try:
        import pyarrow.parquet
    except ImportError:
        raise PplxError(f"Reading {source} needs pyarrow. Install the extra `parquet`.") from None
    with damaged(source, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        checks.within_limit("rows", file.metadata.num_rows, checks.MAX_EVENTS, f"Split {source}.")
        return FrameTable.of(file.read().to_pandas(integer_object_nulls=True), source)
