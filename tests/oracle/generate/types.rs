//! Keys of every Arrow type.
//!
//! SQLite keeps small integers. We keep a value of the type for each, in the same order, so the two must agree
//! on any query that only compares its keys.

/// An expression that grows with the integer `#`, and the Arrow type to cast it to, if any.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyType(&'static str, &'static str);

const TEXT: &str = "repeat('some text ', CAST(# AS INT))";
const NUMBER: &str = "CAST(# AS BIGINT)";
const LIST: &str = "[7, CAST(# AS BIGINT)]";

/// The first few are of different families, because a short run gets no further.
const TYPES: &[KeyType] = &[
    KeyType(LIST, "List(Int64)"),
    KeyType("named_struct('n', CAST(# AS BIGINT), 't', 'x')", ""),
    KeyType(TEXT, "Dictionary(Int8, Utf8)"),
    KeyType(TEXT, "RunEndEncoded(\"run_ends\": non-null Int32, \"values\": Utf8)"),
    KeyType("#", "Float32"),
    KeyType("#", "Decimal256(50, 3)"),
    KeyType(TEXT, "BinaryView"),
    KeyType(NUMBER, "Timestamp(ns, \"+02:00\")"),
    KeyType("#", "UInt64"),
    KeyType(LIST, "FixedSizeList(2 x Int64)"),
    KeyType("CAST(# AS INT)", "Interval(YearMonth)"),
    KeyType("[named_struct('n', [CAST(# AS BIGINT)])]", ""),
    KeyType("#", "Int8"),
    KeyType("#", "Int16"),
    KeyType("#", "UInt8"),
    KeyType("#", "UInt16"),
    KeyType("#", "UInt32"),
    KeyType("#", "Float16"),
    KeyType("#", "Float64"),
    KeyType("#", "Decimal32(7, 2)"),
    KeyType("#", "Decimal64(12, 0)"),
    KeyType("#", "Decimal128(30, 10)"),
    KeyType("#", "Dictionary(UInt16, Int64)"),
    KeyType(TEXT, "Utf8"),
    KeyType(TEXT, "LargeUtf8"),
    KeyType(TEXT, "Utf8View"),
    KeyType(TEXT, "Binary"),
    KeyType(TEXT, "LargeBinary"),
    KeyType("arrow_cast('k' || #, 'Binary')", "FixedSizeBinary(2)"),
    KeyType("CAST(# AS INT)", "Date32"),
    KeyType("CAST(# AS BIGINT) * 86400000", "Date64"),
    KeyType("CAST(# AS INT)", "Time32(s)"),
    KeyType(NUMBER, "Time64(ns)"),
    KeyType(NUMBER, "Timestamp(s)"),
    KeyType(NUMBER, "Duration(ms)"),
    KeyType("# || ' days'", "Interval(DayTime)"),
    KeyType("# || ' days'", "Interval(MonthDayNano)"),
    KeyType(LIST, "LargeList(Int64)"),
    KeyType(LIST, "ListView(Int64)"),
    KeyType("[CAST(# AS BIGINT), NULL]", ""),
    KeyType("named_struct('t', CAST(NULL AS TEXT), 'n', CAST(# AS BIGINT))", ""),
    KeyType("map(['k'], [CAST(# AS BIGINT)])", ""),
];

impl KeyType {
    /// The integers themselves.
    pub const PLAIN: Self = Self("#", "");
    /// Keys are from 1 to this.
    pub const VALUES: i64 = 4;

    pub fn nth(number: u64) -> Self {
        TYPES[number as usize % TYPES.len()]
    }

    pub fn is_plain(self) -> bool {
        self == Self::PLAIN
    }

    /// The key that stands for `integer`.
    pub fn of(self, integer: &str) -> String {
        let value = format!("CASE WHEN {integer} IS NOT NULL THEN {} END", self.0.replace('#', integer));
        if self.1.is_empty() { value } else { format!("arrow_cast({value}, '{}')", self.1) }
    }

    pub fn literal(self, integer: i64) -> String {
        if self.is_plain() { integer.to_string() } else { format!("«{}¦{integer}»", self.of(&integer.to_string())) }
    }

    /// A query for each key and its integer.
    pub fn legend(self) -> String {
        format!("SELECT {}, value FROM generate_series(1, {})", self.of("value"), Self::VALUES)
    }
}
