"""The data in a MATLAB .m file, with the plain arithmetic that converts its units.

Nothing is run. A statement that does more than set a value from numbers and earlier values is refused at its line.
The reader is a recursive descent parser that evaluates as it goes, with precedence climbing for the operators:

    statement  = name ["(" index "," index ")"] "=" expression | "[" names "]" "=" idx_function | if ... end
    expression = terms [":" terms]
    terms      = [sign] operand {operator terms}
    operand    = (number | string | table | "(" expression ")" | name ["(" ... ")"]) ["'"]
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from jccopf.importers.draft import excerpt, refuse
from jccopf.importers.records import Cell, MatlabFile, Matrix

_NUMBER = r"(?:[0-9]++(?:\.(?!\.\.|[*/^])[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?"
_STRING = r"""(?<![\w\])])'(?:[^']|'')*+'|"(?:[^"]|"")*+\""""
_TOKEN = re.compile(
    rf"""\s*+(?:(?P<comment>[%#].*)|(?P<continuation>\.\.\..*)|(?P<string>{_STRING})|(?P<number>{_NUMBER})(?!\w)
    |(?P<name>[A-Za-z_][\w]*+(?:\.[A-Za-z_]\w*+)*+)|(?P<sign>\.[*/^]|\S))""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t]*+);?[ \t]*+(?:%.*)?")
_FUNCTION = re.compile(r"\s*+function\b\s*+(\w*+)")
_CLOSERS = {"[": "]", "{": "}", "(": ")"}
_SEPARATORS = (";", ",", "\n")
_BLOCKS = ("if", "for", "while", "switch", "try")
_MOST_CELLS = 30_000_000  # that the arithmetic of one file may work through

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "acos", "asin")}
_OPERATORS: dict[str, Callable] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ".*": 2, "./": 2, "^": 3, ".^": 3}


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's functions of these names return, in order: the numbers of its columns.
_COLUMN_NUMBERS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]),
}


class _Token(NamedTuple):
    """`text` is that of a sign or a name, and `cells` holds the value of a number or a string."""

    kind: str
    line: int
    text: str = ""
    cells: tuple[Cell, ...] = ()
    space_before: bool = True
    space_after: bool = True


def _scan(lines: list[str]) -> Iterator[_Token]:
    """The tokens of a file, and then its end for ever."""
    comment_depth = 0
    for number, line in enumerate(lines, 1):
        bare = line.strip()
        if bare in ("%{", "%}") or comment_depth:
            comment_depth = max(0, comment_depth + (bare == "%{") - (bare == "%}"))
        elif bare.startswith("%column_names%"):
            yield _Token("columns", number, cells=tuple(bare.removeprefix("%column_names%").replace(",", " ").split()))
        elif header := _FUNCTION.match(line):
            yield _Token("function", number, cells=(header[1],))
        else:
            yield from _scan_line(line.rstrip(), number)
    while True:
        yield _Token("end", len(lines))


def _scan_line(line: str, number: int) -> Iterator[_Token]:
    # Most lines of a large grid are plain numbers, and one split reads them ten times faster.
    if (plain := _PLAIN_ROW.fullmatch(line)) and len(words := plain[1].split()) > 1:
        try:
            yield _Token("numbers", number, cells=tuple(map(float, words)))
            line = ""
        except ValueError:
            pass
    for match in _TOKEN.finditer(line):
        kind = match.lastgroup or ""
        text = match[kind]
        space_before = match.start(kind) > match.start() or match.start() == 0
        if kind == "continuation":
            return
        if kind == "number":
            yield _Token(kind, number, "", (float(text.lower().replace("d", "e")),), space_before)
        elif kind == "string":
            yield _Token(kind, number, "", (text[1:-1].replace(text[0] * 2, text[0]),), space_before)
        elif kind != "comment":
            yield _Token(kind, number, text, (), space_before, not line[match.end() : match.end() + 1].strip())
    yield _Token("sign", number, "\n")


class _MatlabReader:
    """Reads the statements of a file into `values`. `last` is the token just taken, and `ahead` the next."""

    def __init__(self, text: str, file: str) -> None:
        self.file = file
        self.lines = re.split(r"\r\n|\r|\n", text)
        self.tokens = _scan(self.lines)
        self.last = self.ahead = next(self.tokens)
        self.values: dict[str, Matrix] = {}
        self.constants: dict[str, float] = dict(_CONSTANTS)
        self.used: set[str] = set()
        self.struct: str | None = None
        self.cells_left = _MOST_CELLS

    def take(self, expected: str | None = None) -> _Token:
        """Move on by one token, which must be the `expected` one if that is given."""
        self.last = self.ahead
        self.ahead = next(self.tokens)
        if expected and self.last.text != expected:
            self.refuse_code()
        return self.last

    def refuse_line(self, cause: str) -> NoReturn:
        refuse(self.file, f"{excerpt(self.lines[self.last.line - 1])} {cause}", self.last.line)

    def refuse_code(self) -> NoReturn:
        self.refuse_line(
            "is not plain data. MATLAB code is not run, and skipping it could give another network. Run the file in "
            "MATLAB or Octave and save what it returns (savecase does so)."
        )

    def read(self) -> None:
        """Read every statement, up to the end of the file or a `return`."""
        columns = None
        while (token := self.take()).kind != "end" and token.text != "return":
            if token.kind == "columns":
                columns = list(map(str, token.cells))
            elif token.kind == "function":
                self.struct = self.struct or str(token.cells[0])
            elif token.text == "if":
                self.choose_branch()
            elif token.text in ("else", "elseif"):
                self.skip_to("end", "endif")
            elif token.text == "define_constants":
                self.constants.update(pair for table in _COLUMN_NUMBERS.values() for pair in table.items())
            elif token.text == "[":
                self.name_columns()
            elif token.kind == "name" and self.ahead.text in ("=", "("):
                self.assign(token.text, columns)
                columns = None
            elif token.text not in (*_SEPARATORS, "end", "endif", "endfunction"):
                self.refuse_code()

    def choose_branch(self) -> None:
        """After an `if`, move on to the first branch whose condition holds."""
        while not self.array(self.whole_expression()).all():
            if self.skip_to("elseif", "else", "end", "endif") != "elseif":
                return

    def skip_to(self, *words: str) -> str:
        """Pass over statements that MATLAB would not run either."""
        blocks = brackets = 0
        while (token := self.take()).text not in words or blocks or brackets:
            if token.kind == "end":
                self.refuse_code()
            brackets += (token.text in _CLOSERS) - (token.text in _CLOSERS.values())
            if not brackets:
                blocks += (token.text in _BLOCKS) - (token.text in ("end", *(f"end{word}" for word in _BLOCKS)))
        return token.text

    def name_columns(self) -> None:
        """Read a statement such as `[PQ, PV, REF] = idx_bus`, whose first bracket is taken."""
        names = []
        while self.ahead.kind == "name" or self.ahead.text in (",", "~"):
            names.append(self.take().text)
        self.take("]")
        self.take("=")
        if (numbers := _COLUMN_NUMBERS.get(self.take().text)) is None:
            self.refuse_code()
        self.constants.update(zip((name for name in names if name != ","), numbers.values(), strict=False))

    def assign(self, name: str, columns: list[str] | None) -> None:
        """Set a value, or some of its cells. `columns` are those of a %column_names% line before it."""
        if self.ahead.text == "=":
            self.take()
            value = self.whole_expression()
            self.values[name] = Matrix(value.rows, value.lines, columns)
            return
        if name not in self.values:
            self.refuse_code()
        old = self.values[name]
        table = self.array(old)
        cells = self.indices(table)
        self.take("=")
        new = self.array(self.whole_expression())
        if not new.size or (new.size > 1 and new.squeeze().shape != table[cells].squeeze().shape):
            self.refuse_code()
        table[cells] = new.reshape(table[cells].shape) if new.size > 1 else new
        self.values[name] = Matrix(table.tolist(), old.lines, old.columns)

    def indices(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows and columns in `(rows, columns)`."""
        self.take("(")
        chosen = []
        for size, closer in zip(table.shape, ",)", strict=True):
            self.constants["end"] = size
            if self.ahead.text == ":":
                self.take()
                numbers = np.arange(1, size + 1)
            else:
                numbers = self.array(self.expression()).ravel()
            if not np.isin(numbers, np.arange(1, size + 1)).all():
                self.refuse_line(f"names a place outside its table of {table.shape[0]} by {table.shape[1]}.")
            chosen.append(numbers.astype(int) - 1)
            self.take(closer)
        self.constants.pop("end", None)
        self.spend(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def spend(self, cells: float) -> None:
        """Count work against the file's allowance, so that no file can take long or fill the memory."""
        if not cells <= self.cells_left:
            self.refuse_line(f"takes the file's arithmetic past {_MOST_CELLS:,} numbers, the most that is read.")
        self.cells_left -= max(int(cells), 0)

    def array(self, value: Matrix) -> np.ndarray:
        """A value as numbers. One with text or ragged rows is refused."""
        self.spend(sum(map(len, value.rows)))
        if len(set(map(len, value.rows))) > 1 or any(isinstance(cell, str) for row in value.rows for cell in row):
            self.refuse_code()
        return np.array(value.rows, dtype=float).reshape(len(value.rows), -1 if value.rows else 0)

    def result(self, array: np.ndarray, *sources: Matrix) -> Matrix:
        """The outcome of arithmetic. Its rows keep the file's lines of the first source that has as many."""
        lines = next((one.lines for one in sources if len(one.lines) == len(array)), [self.last.line] * len(array))
        return Matrix(array.tolist(), [*lines]) if array.size else Matrix()

    def whole_expression(self) -> Matrix:
        """An expression that ends its statement."""
        value = self.expression()
        if self.ahead.text not in _SEPARATORS and self.ahead.kind != "end":
            self.refuse_code()
        return value

    def expression(self, in_table: bool = False) -> Matrix:
        """Terms, or a range such as `1:5`. `in_table`, a space may part two cells."""
        value = self.terms(1, in_table)
        if self.ahead.text != ":":
            return value
        self.take()
        ends = np.append(self.array(value), self.array(self.terms(1, in_table)))
        if len(ends) != 2 or not np.isfinite(ends).all():
            self.refuse_code()
        self.spend(max(ends[1] - ends[0], 0))
        return self.result(ends[0] + np.arange(max(np.floor(ends[1] - ends[0]) + 1, 0))[None])

    def terms(self, least_precedence: int, in_table: bool) -> Matrix:
        """Operands joined by operators of at least this precedence."""
        if self.ahead.text in ("-", "+", "~"):
            sign = self.take().text
            value = self.terms(max(least_precedence, _PRECEDENCE["^"]), in_table)
            array = self.array(value)
            value = self.result(1.0 * (array == 0) if sign == "~" else -array if sign == "-" else array, value)
        else:
            value = self.operand(in_table)
        while (precedence := _PRECEDENCE.get(self.ahead.text, 0)) >= least_precedence:
            if in_table and precedence == 1 and self.ahead.space_before and not self.ahead.space_after:
                break  # `1 -2` is two cells, where `1-2` and `1 - 2` are one
            sign = self.take().text
            other = self.terms(precedence + 1, in_table)
            left = self.array(value)
            right = self.array(other)
            # Between tables, these three are matrix algebra.
            sizes = {"*": min(left.size, right.size), "/": right.size, "^": max(left.size, right.size)}
            if sizes.get(sign, 1) > 1 or (left.shape != right.shape and 1 not in (left.size, right.size)):
                self.refuse_code()
            value = self.result(_OPERATORS[sign[-1]](left, right), value, other)
        return value

    def operand(self, in_table: bool) -> Matrix:
        token = self.take()
        has_brackets = self.ahead.text == "(" and not (in_table and self.ahead.space_before)
        if token.kind in ("number", "string"):
            return Matrix([list(token.cells)], [token.line])
        if token.text in ("[", "{"):
            value = self.table(token)
        elif token.text == "(":
            value = self.expression()
            self.take(")")
        elif token.text in self.values:
            self.used.add(token.text)
            value = self.values[token.text]
            if has_brackets:
                table = self.array(value)
                value = self.result(table[self.indices(table)], value)
        elif token.text in self.constants:
            value = Matrix([[float(self.constants[token.text])]], [token.line])
        elif token.text in _FUNCTIONS and has_brackets:
            value = self.operand(False)
            value = self.result(_FUNCTIONS[token.text](self.array(value)), value)
        elif token.text == "sparse" and has_brackets:
            value = self.sparse()
        else:
            self.refuse_code()
        if self.ahead.text == "'" and not self.ahead.space_before:
            self.take()
            value = self.result(self.array(value).T)
        return value

    def sparse(self) -> Matrix:
        """The arguments of `sparse(...)`, which is how savecase writes a user's constraints and costs.

        With one argument it is that table. Otherwise it may be huge, and no importer reads it: a word stands in for it.
        """
        self.take("(")
        arguments = [self.expression()]
        while self.ahead.text == ",":
            self.take()
            arguments.append(self.expression())
        self.take(")")
        if len(arguments) == 1:
            return arguments[0]
        is_all_zero = len(arguments) == 2  # just its size
        return Matrix() if is_all_zero else Matrix([["sparse(...)"]], [self.last.line])

    def table(self, opening: _Token) -> Matrix:
        """The rows up to the bracket that closes `opening`."""
        table = Matrix()
        closer = _CLOSERS[opening.text]
        row_is_open = False
        while (token := self.ahead).text != closer:
            is_next_statement = token.kind == "name" and "." in token.text and token.text not in self.values
            if token.kind == "end" or is_next_statement:
                refuse(self.file, f"the table that starts here has no closing {closer}.", opening.line)
            if token.text in _SEPARATORS or token.kind == "columns":
                row_is_open = row_is_open and self.ahead.text == ","
                self.take()
                continue
            if not token.space_before and self.last.text not in (*_SEPARATORS, opening.text):
                self.refuse_code()
            part = Matrix([list(self.take().cells)], [token.line]) if token.kind == "numbers" else self.table_part()
            if len(part.rows) > 1 and (row_is_open or self.ahead.text not in (";", "\n", closer)):
                self.refuse_code()
            if row_is_open and part.rows:
                table.rows[-1] += part.rows[0]
            elif part.rows:
                table.rows += map(list, part.rows)
                table.lines += part.lines
                row_is_open = True
        self.take()
        return table

    def table_part(self) -> Matrix:
        """A cell of a table, or a block of cells such as `mpc.bus(1:2, :)`."""
        value = self.expression(in_table=True)
        self.spend(sum(map(len, value.rows)))
        return value


def parse_matlab(text: str, file: str) -> MatlabFile:
    """The fields of the struct that the file returns; or, if it returns no struct, all its values."""
    reader = _MatlabReader(text, file)
    try:
        reader.read()
    except RecursionError:
        reader.refuse_code()
    structs = [name.partition(".")[0] for name in reader.values if "." in name]
    struct = reader.struct if reader.struct in structs else next(iter(structs), None)
    return MatlabFile.of_struct(file, reader.values, struct, reader.used)
