"""Writes random, well-typed statements over one table with two columns of every type.

A template is SQL with holes. `{date}` is a smaller expression of that type, and `<a|b>` is one of the choices.
"""

import random
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Type:
    sql: str
    values: str
    """The values of its columns and literals, separated by `|`. They are few, so that many rows are equal."""
    templates: tuple[str, ...] = ()


ZONES = "<UTC|Asia/Tokyo|America/New_York|Europe/Berlin|Asia/Kolkata>"
PERIODS = "<minute|hour|day|week|month|quarter|year|decade>"
TEMPLATES = "<YYYY-MM-DD|DD/MM/YY HH24:MI:SS|Mon DD, YYYY|FMDay FMDDth|IYYY-IW|Q|HH12 AM|DDD>"

TYPES = {
    "bool": Type("BOOLEAN", "true|false", ("({test})", "({bool} <AND|OR> {bool})", "(NOT {bool})")),
    "int": Type(
        "INTEGER",
        "0|1|-1|2|3|7|-7|24|30|365",
        (
            "({int} <+|-|*> {int})",
            "({int} % <2|7>)",
            "abs({int})",
            "length({text})",
            "CAST({date} - {date} AS INTEGER)",
            "CAST(extract(<year|month|day|dow|isodow|doy|week|quarter|decade> FROM <{date}|{stamp}|{zoned}|{far}>) AS INTEGER)",
            "CAST(extract(<hour|minute> FROM <{stamp}|{zoned}|{time}>) AS INTEGER)",
            "CAST(extract(<year|month|day|hour|minute> FROM <{interval}|{elapsed}>) AS INTEGER)",
        ),
    ),
    "big": Type("BIGINT", "0|1|7|-30|9007199254740993|9007199254740992", ("({big} <+|-> {int})", "abs({big})")),
    "money": Type(
        "DECIMAL(10,2)",
        "0.00|0.10|0.30|1.05|7.12|7.00|16.99|64.99|129.95|-0.07|-2.50",
        (
            "({money} <+|-> <{money}|{rate}|{int}>)",
            "({money} * <{int}|{rate}|0.1|1.19|0.5>)",
            "({int} <*|+> <0.1|0.07|1.005>)",
            "({money} % <0.1|2|0.25>)",
            "round({money}, <0|1|2>)",
            "round({rate}, <0|2|3>)",
            "<abs|floor|ceil|round|->({money})",
            "CAST(<{money}|{rate}|{int}> AS DECIMAL(14,<0|1|2|6>))",
        ),
    ),
    "rate": Type("DECIMAL(12,4)", "0.1000|0.3000|7.1234|7.1200|16.9949|64.9900|-0.0750|1.0050"),
    "ledger": Type(
        "DECIMAL(22,2)",
        "123456789012345678.91|123456789012345678.92|-99999999999999999.99|64.99|0.10",
        ("CAST({ledger} <+|-> <0.01|{money}> AS DECIMAL(24,2))",),
    ),
    "float": Type(
        "DOUBLE PRECISION",
        "0.0|0.1|0.3|0.5|7.0|7.12|16.99|64.99|-2.25",
        (
            "CAST(<{money}|{rate}|{int}> AS DOUBLE PRECISION)",
            "({float} <*|+|-> <{int}|{float}|{money}>)",
            "<abs|floor|->({float})",
            "CAST(extract(epoch FROM <{date}|{stamp}|{zoned}|{interval}|{elapsed}|{time}>) AS DOUBLE PRECISION)",
        ),
    ),
    "text": Type(
        "VARCHAR",
        "a|ab|abc|B|b c|7|x_y|10%|a.c",
        (
            "({text} || <{text}|{int}|{date}>)",
            "<upper|lower|reverse|trim>({text})",
            "substr({text}, <1|2>, <0|1|2>)",
            "<left|right>({text}, <1|-1>)",
            "CAST(<{date}|{stamp}|{zoned}|{time}|{elapsed}|{int}> AS VARCHAR)",
            f"to_char(<{{stamp}}|{{zoned}}|{{date}}|{{far}}>, '{TEMPLATES}')",
        ),
    ),
    "date": Type(
        "DATE",
        "2023-12-31|2024-01-01|2024-01-31|2024-02-29|2024-03-10|2024-03-31|2024-11-03|1969-12-31",
        (
            "CAST(<{stamp}|{zoned}> AS DATE)",
            "({date} <+|-> <1|30|365>)",
            "CAST({date} <+|-> {interval} AS DATE)",
            "CAST(date_trunc('<week|month|year>', {date}) AS DATE)",
        ),
    ),
    "time": Type("TIME", "00:00:00|09:00:00|12:30:00|23:59:59.5", ("CAST({stamp} AS TIME)",)),
    "stamp": Type(
        "TIMESTAMP",
        "2023-12-31 23:59:59|2024-01-01 00:00:00|2024-01-01 09:00:00|2024-01-04 00:00:00|2024-01-31 12:30"
        "|2024-02-29 23:00:00.5|2024-03-09 02:30:00|2024-03-10 02:30:00|2024-11-03 01:30:00|1969-12-31 18:00:00",
        (
            "({stamp} <+|-> <{interval}|{elapsed}>)",
            "({interval} + {stamp})",
            "({date} + INTERVAL '<9 hours|36 hours|90 minutes>')",
            "({date} + <{elapsed}|{time}>)",
            "CAST(<{date}|{zoned}> AS TIMESTAMP)",
            f"date_trunc('{PERIODS}', {{stamp}})",
            f"({{zoned}} AT TIME ZONE '{ZONES}')",
        ),
    ),
    "far": Type(
        "TIMESTAMP(6)",
        "9999-12-31 00:00:00|9000-01-01 00:00:00|1500-06-01 12:00:00|2024-01-01 00:00:00|2024-01-31 12:30:00",
        (
            "coalesce({stamp}, TIMESTAMP '9999-12-31 00:00:00')",
            "({far} - INTERVAL '<1 day|9 hours|1 month>')",
            f"date_trunc('{PERIODS}', {{far}})",
        ),
    ),
    "zoned": Type(
        "TIMESTAMPTZ",
        "2024-01-01 00:00:00+00|2024-01-01 09:00:00+09|2024-02-29 22:30:00+00|2024-03-09 07:30:00+00"
        "|2024-03-10 02:30:00|2024-11-03 05:30:00+00|2024-11-03 06:30:00+00|2024-07-01 22:30:00-04",
        (
            f"({{stamp}} AT TIME ZONE '{ZONES}')",
            "({zoned} <+|-> {interval})",
            "CAST(<{stamp}|{date}> AS TIMESTAMPTZ)",
            "date_trunc('<day|week|month>', {zoned})",
            "to_timestamp(<1700000000|0|1710054000>)",
        ),
    ),
    "interval": Type(
        "INTERVAL",
        "1 second|90 minutes|01:30:00|24 hours|36 hours|1 day|1 day 12 hours|2 days|-3 days|30 days|1 month|1 year",
        (
            "({interval} <+|-> <{interval}|{elapsed}>)",
            "({interval} * <2|-1|{int}>)",
            "({interval} / 2)",
            "(-({interval}))",
        ),
    ),
    # The difference of two timestamps has a type of its own in Arrow.
    "elapsed": Type("", "", ("({stamp} - {stamp})", "({zoned} - {zoned})", "({stamp} - {date})")),
}

# The types within a family can be compared with each other.
FAMILIES = [
    ["bool"],
    ["text"],
    ["time"],
    ["int", "big", "money", "rate", "ledger", "float"],
    ["date", "stamp", "far", "zoned"],
    ["interval", "elapsed"],
]
PAIRS = [(left, right) for family in FAMILIES for left in family for right in family]

# `{x}` and `{y}` are expressions of two types that can be compared.
BRANCHES = ("<coalesce|least|greatest|nullif>({x}, {x})", "CASE WHEN {test} THEN {x} ELSE {x} END")
TESTS = (
    *["{x} {operator} {y}"] * 6,
    "({date} - {date}) {operator} <0|30>",
    "{ledger} {operator} 123456789012345678.91",
    "{x} <|NOT> BETWEEN {y} AND {y}",
    "{x} <|NOT> IN ({y}, {y})",
    "<|NOT> ({int} = ANY (ARRAY[{int}, {int}]))",
    "({x} IS <|NOT> DISTINCT FROM {y})",
    "{text} <|NOT> <LIKE|SIMILAR TO> '<a%|_|%b%|a.c|x!_y|%!%>' ESCAPE '!'",
)
FRAMES = "<|ROWS 1 PRECEDING|ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING|ROWS BETWEEN CURRENT ROW AND 2 FOLLOWING>"
RANGES = "RANGE INTERVAL '<1 day|36 hours|31 days>' PRECEDING"
FIRST_OF_EACH = "SELECT DISTINCT ON (b.int1) b.id FROM t b {} ORDER BY b.int1 DESC NULLS LAST, b.id DESC"
ORDER = "<ASC|DESC> NULLS <FIRST|LAST>"
STATEMENTS = (
    # Filters and values.
    *["SELECT id FROM t WHERE {test}"] * 4,
    "SELECT id FROM t WHERE {test} <AND|OR> <|NOT> {test}",
    *["SELECT id, {x} FROM t"] * 4,
    "SELECT id, {test} FROM t",
    "SELECT id FROM (SELECT id, {x} AS a, {y} AS b FROM t) s WHERE a {operator} b",
    "SELECT id, round(a, 2) FROM (SELECT id, {money} * 1.19 AS a FROM t) s",
    # Keys.
    "SELECT min(id), count(*) FROM t GROUP BY {x}",
    "SELECT count(*) FROM (SELECT DISTINCT {x} FROM t) s",
    "SELECT count(*) FROM (SELECT {x} FROM t <UNION|INTERSECT|EXCEPT> SELECT {x} FROM t) s",
    "SELECT a.id, b.id FROM t a <|LEFT> JOIN t b ON {a.x} = {b.y}",
    "SELECT id FROM t a WHERE NOT EXISTS (SELECT 1 FROM t b WHERE {a.x} {operator} {b.y})",
    "SELECT id FROM t WHERE {x} <|NOT> IN (SELECT {y} FROM t)",
    "SELECT id FROM t WHERE {x} {operator} <ANY|ALL> (SELECT {y} FROM t WHERE id BETWEEN 1 AND 3)",
    # Aggregates.
    "SELECT count(DISTINCT {x}), sum({money}), round(sum({money} * 0.07), 2) FROM t",
    "SELECT <min|max>({x}) FROM t",
    "SELECT a.id, count(*), sum({b.money}), max({b.x}) FROM t a, t b WHERE {a.x} {operator} {b.y} GROUP BY a.id",
    # Orders and windows.
    f"SELECT id FROM t ORDER BY {{x}} {ORDER}, id LIMIT 4",
    f"SELECT id, <rank|dense_rank>() OVER (<|PARTITION BY {{y}}> ORDER BY {{x}} {ORDER}) FROM t",
    f"SELECT id, <min|max|count>({{x}}) OVER (ORDER BY id <|DESC> {FRAMES}) FROM t",
    f"SELECT id, sum(<{{money}}|{{int}}>) OVER (ORDER BY id {FRAMES}), lag({{x}}) OVER (ORDER BY id DESC) FROM t",
    f"SELECT id, count(*) OVER (ORDER BY <{{date}}|{{stamp}}|{{interval}}|{{elapsed}}> NULLS LAST {RANGES}) FROM t",
    # Orders that must survive inside a subquery.
    "SELECT id, (SELECT b.id FROM t b ORDER BY abs({b.int} - {a.int}) NULLS LAST, b.id LIMIT 1) FROM t a",
    f"SELECT a.id, l.id FROM t a, LATERAL ({FIRST_OF_EACH.format('WHERE b.id {operator} a.id')} LIMIT 2) l",
    f"SELECT string_agg(CAST(id AS VARCHAR), '_') FROM ({FIRST_OF_EACH.format('')}) s",
    # Errors that a guard or a join keeps away.
    "SELECT count(*) FROM t a, t b GROUP BY CASE WHEN a.int1 != 0 THEN 10 % a.int1 ELSE {b.int} END",
    "SELECT sum({a.money}), count(*) FROM t a, t b WHERE {a.test} OR {a.x} {operator} {b.y}",
    # Changes, each to a copy of the table.
    "{copy}; DELETE FROM c WHERE {test}; SELECT id FROM c",
    "{copy}; UPDATE c SET money1 = {money}, stamp1 = <{stamp}|{date}> WHERE {test}; SELECT id, money1, stamp1 FROM c",
    "{copy}; UPDATE c SET ledger1 = ledger1 + <0.01|{money}>; SELECT id, CAST(ledger1 AS VARCHAR) FROM c",
    "{copy}; INSERT INTO c (id, rate1, zoned1) SELECT -1, {money}, {stamp} FROM t; SELECT id, rate1, zoned1 FROM c",
)
COPY = "DROP TABLE IF EXISTS c; CREATE TABLE c AS SELECT * FROM t"
OPERATORS = ("=", "=", "<>", "<", "<=", ">", ">=")
STORED = {name: kind for name, kind in TYPES.items() if kind.sql}


class Writer:
    """Writes the same table and statements for the same seed."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)

    def table(self, rows: int) -> str:
        """Returns the statements that create and fill the table `t`."""
        kinds = [kind for kind in STORED.values() for _ in "12"]
        columns = ", ".join(f"{name}{number} {kind.sql}" for name, kind in STORED.items() for number in "12")
        values = ", ".join(f"({row}, {', '.join(self.cell(kind) for kind in kinds)})" for row in range(rows))
        return f"CREATE TABLE t (id INTEGER, {columns}); INSERT INTO t VALUES {values}"

    def cell(self, kind: Type) -> str:
        if self.random.random() < 0.1:
            return "NULL"
        return f"CAST('{self.random.choice(kind.values.split('|'))}' AS {kind.sql})"

    def statement(self) -> str:
        return self.fill(self.random.choice(STATEMENTS), self.random.choice([0, 1, 1, 2]), "")

    def fill(self, template: str, depth: int, table: str, pair: tuple[str, str] | None = None) -> str:
        """Fills the holes of `template` with expressions of at most `depth` levels over the columns of `table`."""
        x, y = pair or self.random.choice(PAIRS)

        def hole(match: re.Match[str]) -> str:
            name = {"x": x, "y": y}.get(match[2], match[2])
            return self.expression(name, depth, match[1] or table)

        chosen = re.sub(r"<([^<>]*\|[^<>]*)>", lambda match: self.random.choice(match[1].split("|")), template)
        return re.sub(r"\{(\w\.)?(\w+)\}", hole, chosen)

    def expression(self, name: str, depth: int, table: str) -> str:
        if name == "copy":
            return COPY
        if name == "operator":
            return self.random.choice(OPERATORS)
        if name == "test":
            return self.fill(self.random.choice(TESTS), depth, table)

        kind = TYPES[name]
        if kind.sql and (depth <= 0 or self.random.random() < 0.3):
            return self.literal(kind) if self.random.random() < 0.25 else f"{table}{name}{self.random.choice('12')}"
        # DataFusion refuses branches that are times of day in different units.
        use_branches = depth > 0 and name != "time" and (not kind.templates or self.random.random() < 0.15)
        return self.fill(
            self.random.choice(BRANCHES if use_branches else kind.templates), depth - 1, table, (name, name)
        )

    def literal(self, kind: Type) -> str:
        value = self.random.choice(kind.values.split("|"))
        if kind.sql.startswith(("DATE", "TIME", "INTERVAL")):
            # A literal beyond the range of nanoseconds needs no precision.
            name = kind.sql if value.startswith("20") else kind.sql.removesuffix("(6)")
            return f"{name} '{value}'"
        if kind.sql in ("VARCHAR", "DOUBLE PRECISION"):
            return f"CAST('{value}' AS {kind.sql})"
        # A literal is a DOUBLE here, so in a column of its own it would keep only 15 digits.
        return f"CAST({value} AS {kind.sql})" if kind is TYPES["ledger"] else f"({value})"
