//! The options of `read_csv`, `read_json` and `read_xlsx`, and the `csv_` settings that give some of them for all files.

use arrow::datatypes::DataType;
use encoding_rs::Encoding;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::file::Format;
use super::types::parse_type;

/// The character between the whole part of a number and its fraction. The other one may separate thousands.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    pub const ALL: [Self; 2] = [Self::Point, Self::Comma];

    fn name(self) -> &'static str {
        if self == Self::Point { "." } else { "," }
    }
}

/// Whether `01/02/2024` is the first of February or the second of January.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl DateOrder {
    pub const ALL: [Self; 2] = [Self::DayFirst, Self::MonthFirst];

    fn name(self) -> &'static str {
        if self == Self::DayFirst { "dmy" } else { "mdy" }
    }
}

/// The value of an option, as the statement gives it.
#[derive(Debug, Clone)]
pub enum OptionValue {
    /// A string, a number or a Boolean.
    Constant(String),
    /// `['id', 'name']`
    List(Vec<String>),
    /// `{'id': 'BIGINT'}`
    Map(Vec<(String, String)>),
}

/// How to read a table's files. Whatever is `None` or empty is detected from the files. The manual, in
/// `docs/files.md`, describes each option.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadOptions {
    /// The name of the encoding of a file that is not Unicode.
    encoding: Option<String>,
    pub delimiter: Option<String>,
    /// One character, or the empty string if no cell is quoted.
    pub quote: Option<String>,
    /// Whether a backslash escapes a quote inside a quoted cell.
    pub backslash_escapes: Option<bool>,
    /// The text with which a comment line starts, or the empty string if there are no comments.
    pub comment: Option<String>,

    pub header: Option<bool>,
    /// The number of lines above the table.
    pub skip: Option<u64>,
    /// The number of rows below the header that are not data.
    pub unit_rows: Option<usize>,
    /// The number of rows at the end that are not data.
    pub footer_rows: Option<usize>,
    pub null_padding: bool,

    pub decimal: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    /// The one spelling of NULL beside the empty cell.
    pub null: Option<String>,

    /// New names for the first columns.
    pub names: Vec<String>,
    /// Whether `names` came from the option `columns`, which lists all the columns.
    pub names_all_columns: bool,
    /// The SQL types of the first columns.
    types_by_position: Vec<String>,
    /// Column names, each with a SQL type.
    types_by_name: Vec<(String, String)>,
    all_varchar: bool,

    pub sheet: Option<String>,
}

/// Each option that has other names in DuckDB, with those names.
const ALIASES: [(&str, &[&str]); 5] = [
    ("delimiter", &["delim", "sep"]),
    ("decimal", &["decimal_separator"]),
    ("null", &["nullstr"]),
    ("names", &["column_names"]),
    ("types", &["dtypes", "column_types"]),
];

/// Returns the names of the options that files of `format` have.
fn option_names(format: Format) -> Vec<&'static str> {
    const DIALECT: &[&str] = &["encoding", "delimiter", "quote", "escape", "comment", "null_padding", "decimal"];
    const GRID: &[&str] = &["header", "skip", "header_line", "unit_rows", "footer_rows", "date_order", "null"];
    const COLUMNS: &[&str] = &["names", "types", "columns", "all_varchar"];
    match format {
        Format::Csv => [DIALECT, GRID, COLUMNS].concat(),
        Format::Workbook => [&["sheet"], GRID, COLUMNS].concat(),
        Format::Json => [&["encoding", "format", "skip"], COLUMNS].concat(),
        Format::Parquet | Format::Arrow => Vec::new(),
    }
}

impl ReadOptions {
    /// Applies the options of a call such as `read_csv`, whose files have `format`.
    pub fn apply(&mut self, format: Format, options: &[(String, OptionValue)]) -> Result<(), String> {
        let known = option_names(format);
        let mut given = Vec::new();
        for (written, value) in options {
            let alias = ALIASES.iter().find(|(_, others)| others.contains(&written.as_str()));
            let name = alias.map_or(written.as_str(), |(name, _)| name);
            if given.contains(&name) {
                return Err(format!("{name} is given twice"));
            }
            given.push(name);

            // DuckDB has to be asked for these two, which are always on here.
            let is_true = matches!(value, OptionValue::Constant(text) if boolean(text) == Some(true));
            if is_true && ["auto_detect", "union_by_name"].contains(&name) {
                continue;
            }
            if !known.contains(&name) {
                let others =
                    if known.is_empty() { String::new() } else { format!("; the options are {}", known.join(", ")) };
                return Err(format!("there is no option {name}{others}"));
            }
            self.set_option(name, value).map_err(|why| format!("{name}: {why}"))?;
        }

        for (one, other) in [("header_line", "header"), ("header_line", "skip"), ("columns", "names")] {
            if given.contains(&one) && given.contains(&other) {
                return Err(format!("give {one} or {other}, but not both"));
            }
        }
        let mut types = self.types_by_position.iter().chain(self.types_by_name.iter().map(|(_, sql)| sql));
        types.try_for_each(|sql| parse_type(sql).map(drop))
    }

    fn set_option(&mut self, name: &str, value: &OptionValue) -> Result<(), String> {
        match (name, value) {
            ("names", OptionValue::List(names)) => self.names = names.clone(),
            ("types", OptionValue::List(types)) => self.types_by_position = types.clone(),
            ("types", OptionValue::Map(types)) => self.types_by_name = types.clone(),
            ("columns", OptionValue::Map(columns)) => {
                (self.names, self.types_by_position) = columns.iter().cloned().unzip();
                self.names_all_columns = true;
            }
            ("names", _) => return Err("give a list such as ['id', 'name']".into()),
            ("types" | "columns", _) => return Err("give names and types such as {'id': 'BIGINT'}".into()),
            (_, OptionValue::Constant(text)) => self.set_constant(name, text)?,
            _ => return Err("give one constant".into()),
        }
        match self.names.iter().duplicates().next() {
            Some(name) => Err(format!("two columns are named {name}")),
            None => Ok(()),
        }
    }

    fn set_constant(&mut self, name: &str, text: &str) -> Result<(), String> {
        /// Returns `None` for 'auto'. Any other text must have been understood as `parsed`.
        fn or_auto<T>(text: &str, parsed: Option<T>, expected: &str) -> Result<Option<T>, String> {
            if text.eq_ignore_ascii_case("auto") {
                return Ok(None);
            }
            parsed.map(Some).ok_or_else(|| format!("'{text}' is not {expected}, or 'auto'"))
        }
        let flag = || or_auto(text, boolean(text), "true, false");
        let rows = || or_auto(text, text.parse().ok(), "a number of rows");
        let any_text = || or_auto(text, Some(text.to_string()), "text");

        match name {
            "encoding" => {
                let label = text.to_lowercase().replace("latin-1", "latin1");
                let name = Encoding::for_label_no_replacement(label.as_bytes()).map(|found| found.name().into());
                self.encoding = or_auto(text, name, "an encoding such as 'windows-1252'")?;
            }
            "delimiter" => self.delimiter = or_auto(text, delimiter(text), "a delimiter such as ';' or 'tab'")?,
            "quote" => {
                let is_quote = text.len() <= 1 && text.bytes().all(|byte| byte.is_ascii_punctuation());
                self.quote = or_auto(text, is_quote.then(|| text.into()), "a punctuation mark, ''")?;
            }
            "escape" => {
                let is_backslash = ["\\", "\"", "'", ""].contains(&text).then(|| text == "\\");
                self.backslash_escapes = or_auto(text, is_backslash, "'\\', the quote")?;
            }
            "comment" => self.comment = any_text()?,
            "header" => self.header = flag()?,
            "skip" => self.skip = or_auto(text, text.parse().ok(), "a number of lines")?,
            "header_line" => {
                let line: Option<u64> = or_auto(text, text.parse().ok(), "a line number, 0 for no header")?;
                self.header = line.map(|line| line > 0);
                self.skip = line.and_then(|line| line.checked_sub(1));
            }
            "unit_rows" => self.unit_rows = rows()?,
            "footer_rows" => self.footer_rows = rows()?,
            "null_padding" => self.null_padding = flag()?.unwrap_or(false),
            "decimal" => {
                let mark = DecimalMark::ALL.into_iter().find(|mark| mark.name() == text);
                self.decimal = or_auto(text, mark, "'.', ','")?;
            }
            "date_order" => {
                let order = DateOrder::ALL.into_iter().find(|order| order.name().eq_ignore_ascii_case(text));
                self.date_order = or_auto(text, order, "'dmy', 'mdy'")?;
            }
            "null" => self.null = any_text()?,
            "all_varchar" => self.all_varchar = flag()?.unwrap_or(false),
            "sheet" => self.sheet = Some(text.into()),
            // The first character of a JSON file tells these formats apart, so the value is only checked.
            "format" => {
                let known = ["array", "newline_delimited", "nd", "unstructured"].into_iter().find(|&name| name == text);
                or_auto(text, known, "'array', 'newline_delimited', 'unstructured'")?;
            }
            _ => return Err("there is no such option".into()),
        }
        Ok(())
    }

    /// Changes a setting such as `csv_delimiter`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        self.set_constant(key.trim_start_matches("csv_"), value)
    }

    /// Returns each setting's name, value and description.
    pub fn values(&self) -> Vec<(&'static str, String, &'static str)> {
        let header_line = self.header.map(|_| self.skip.map_or(0, |lines| lines + 1).to_string());
        let delimiter = self.delimiter.as_ref().map(|text| text.replace('\t', "\\t"));
        let decimal = self.decimal.map(|mark| mark.name().into());
        let date_order = self.date_order.map(|order| order.name().into());
        let settings = [
            ("csv_encoding", self.encoding.clone(), "The encoding of CSV files that are not Unicode"),
            ("csv_delimiter", delimiter, "The character between a CSV file's cells"),
            ("csv_header_line", header_line, "The line of a CSV file's header; 0 if it has none"),
            ("csv_decimal", decimal, "Which of . and , is the decimal mark in a number such as 1,234"),
            ("csv_date_order", date_order, "Whether 01/02/2024 is dmy or mdy"),
            ("csv_null", self.null.clone(), "How a CSV file spells NULL, beside an empty cell"),
        ];
        settings.map(|(name, value, about)| (name, value.unwrap_or_else(|| "auto".into()), about)).into()
    }

    pub fn encoding(&self) -> Option<&'static Encoding> {
        Encoding::for_label(self.encoding.as_ref()?.as_bytes())
    }

    /// Applies the option `names` to the names that the files give their columns.
    pub fn rename(&self, names: &mut [String]) -> Result<(), String> {
        let (given, found) = (self.names.len(), names.len());
        if given > found || self.names_all_columns && given < found {
            return Err(format!("{given} columns are named, but it has {found}"));
        }
        names[..given].clone_from_slice(&self.names);
        match names.iter().duplicates().next() {
            Some(name) => Err(format!("two columns would be named {name}")),
            None => Ok(()),
        }
    }

    /// Returns the type that is declared for each of the columns `names`, if one is.
    pub fn declared_types(&self, names: &[String]) -> Result<Vec<Option<DataType>>, String> {
        let mut types = vec![self.all_varchar.then_some(DataType::Utf8View); names.len()];
        if self.types_by_position.len() > names.len() {
            return Err(format!(
                "{} types are given, but it has {} columns",
                self.types_by_position.len(),
                names.len()
            ));
        }
        for (column, sql) in self.types_by_position.iter().enumerate() {
            types[column] = Some(parse_type(sql)?);
        }
        for (name, sql) in &self.types_by_name {
            let exact = names.iter().position(|other| other == name);
            let Some(column) = exact.or_else(|| names.iter().position(|other| other.eq_ignore_ascii_case(name))) else {
                return Err(format!("a type is given for {name}, but the columns are {}", names.join(", ")));
            };
            types[column] = Some(parse_type(sql)?);
        }
        Ok(types)
    }
}

fn boolean(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

fn delimiter(text: &str) -> Option<String> {
    match text {
        "\\t" | "tab" => Some("\t".into()),
        _ if (1..=4).contains(&text.len()) && !text.contains(['"', '\r', '\n', '\0']) => Some(text.into()),
        _ => None,
    }
}
