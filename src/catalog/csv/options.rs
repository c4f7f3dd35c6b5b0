//! The settings that settle what a CSV file leaves open.

use encoding_rs::Encoding;

use super::cell::{DateOrder, Decimal};

/// None is `auto`.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct CsvOptions {
    /// For files that are not Unicode.
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
    /// Zero if there is no header.
    pub header_line: Option<u64>,
    pub decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
    /// The one spelling of NULL beside the empty cell.
    pub null: Option<String>,
    /// Rows below the header, and at the end, that are not data. They are no settings, which would cut every file.
    pub unit_rows: Option<usize>,
    pub footer_rows: Option<usize>,
}

impl CsvOptions {
    /// Sets an option of `read_csv`, which is a setting's name without `csv_`.
    pub fn set_option(&mut self, name: &str, value: &str) -> Result<(), String> {
        let settings = self.values().into_iter().map(|(key, ..)| key.trim_start_matches("csv_"));
        let known: Vec<_> = settings.chain(["unit_rows", "footer_rows"]).collect();
        if !known.contains(&name) {
            return Err(format!("there is no option {name}; the options are {}", known.join(", ")));
        }
        self.set(&format!("csv_{name}"), value).map_err(|why| format!("{name}: {why}"))
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        fn parsed<T>(value: &str, parsed: Option<T>, wanted: &str) -> Result<Option<T>, String> {
            if value.eq_ignore_ascii_case("auto") {
                Ok(None)
            } else {
                parsed.map(Some).ok_or_else(|| format!("'{value}' is not {wanted}, or 'auto'"))
            }
        }
        match key {
            "csv_encoding" => {
                self.encoding = parsed(
                    value,
                    Encoding::for_label_no_replacement(value.as_bytes()),
                    "an encoding such as 'windows-1252'",
                )?
            }
            "csv_delimiter" => {
                let delimiter = match value.as_bytes() {
                    b"\\t" | b"tab" => Some(b'\t'),
                    &[byte] if !b"\"\r\n\0".contains(&byte) => Some(byte),
                    _ => None,
                };
                self.delimiter = parsed(value, delimiter, "one ASCII character, 'tab'")?;
            }
            "csv_header_line" => {
                self.header_line = parsed(value, value.parse().ok(), "a line number, 0 for no header")?
            }
            "csv_decimal" => {
                self.decimal =
                    parsed(value, Decimal::ALL.into_iter().find(|decimal| decimal.name() == value), "'.', ','")?
            }
            "csv_date_order" => {
                self.date_order = parsed(
                    value,
                    DateOrder::ALL.into_iter().find(|order| order.name().eq_ignore_ascii_case(value)),
                    "'dmy', 'mdy'",
                )?
            }
            "csv_unit_rows" => self.unit_rows = parsed(value, value.parse().ok(), "a number of rows")?,
            "csv_footer_rows" => self.footer_rows = parsed(value, value.parse().ok(), "a number of rows")?,
            _ => self.null = parsed(value, Some(value.into()), "")?,
        }
        Ok(())
    }

    /// Each setting's name, value and description.
    pub fn values(&self) -> Vec<(&'static str, String, &'static str)> {
        let shown = |value: Option<String>| value.unwrap_or_else(|| "auto".into());
        vec![
            (
                "csv_encoding",
                shown(self.encoding.map(|encoding| encoding.name().into())),
                "The encoding of CSV files that are not Unicode",
            ),
            (
                "csv_delimiter",
                shown(self.delimiter.map(|byte| byte.escape_ascii().to_string())),
                "The character between a CSV file's cells",
            ),
            (
                "csv_header_line",
                shown(self.header_line.map(|line| line.to_string())),
                "The line of a CSV file's header; 0 if it has none",
            ),
            (
                "csv_decimal",
                shown(self.decimal.map(|decimal| decimal.name().into())),
                "Which of . and , is the decimal mark in a number such as 1,234",
            ),
            (
                "csv_date_order",
                shown(self.date_order.map(|order| order.name().into())),
                "Whether 01/02/2024 is dmy or mdy",
            ),
            ("csv_null", shown(self.null.clone()), "How a CSV file spells NULL, beside an empty cell"),
        ]
    }
}

/// The options travel to an executor as their settings, and the three fields that those cannot express.
type Sent = (Vec<(String, String)>, Option<u8>, Option<usize>, Option<usize>);

impl serde::Serialize for CsvOptions {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let settings = Self { delimiter: None, ..self.clone() }.values();
        let settings = settings.into_iter().map(|(key, value, _)| (key.into(), value)).collect();
        Sent::serialize(&(settings, self.delimiter, self.unit_rows, self.footer_rows), serializer)
    }
}

impl<'de> serde::Deserialize<'de> for CsvOptions {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (settings, delimiter, unit_rows, footer_rows) = Sent::deserialize(deserializer)?;
        let mut options = Self::default();
        for (key, value) in &settings {
            options.set(key, value).map_err(serde::de::Error::custom)?;
        }
        Ok(Self { delimiter, unit_rows, footer_rows, ..options })
    }
}
