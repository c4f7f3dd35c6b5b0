//! `printf('%s costs %.2f', …)` and `format('{} costs {:.2f}', …)`.
//!
//! Both kinds of template are parsed into the same [`Part`]s. A specifier that is not known is an error.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewBuilder};
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::{Result, exec_datafusion_err, exec_err};

use crate::error::sql_type;
use crate::functions::cast;

/// The limit on a field's width and on its precision.
const MAX_WIDTH: usize = 1000;

enum Part {
    Literal(char),
    Field(Field),
}

/// Says how to print one argument.
#[derive(Default)]
struct Field {
    /// The argument's position, counted from zero. A field without one takes the next argument.
    position: Option<usize>,
    /// One of `<`, `^` and `>`. By default numbers are aligned right, and the rest left.
    align: Option<char>,
    fill: Option<char>,
    shows_plus: bool,
    pads_with_zeros: bool,
    groups_thousands: bool,
    width: usize,
    precision: Option<usize>,
    /// A letter such as `s`, `d` or `f`.
    conversion: Option<char>,
}

/// The part of a template that has not been parsed yet.
struct Cursor<'a>(&'a str);

impl Cursor<'_> {
    fn next(&mut self) -> Option<char> {
        let mut characters = self.0.chars();
        let next = characters.next();
        self.0 = characters.as_str();
        next
    }

    /// Consumes the next character if it is one of `choices`.
    fn take(&mut self, choices: &str) -> Option<char> {
        if self.0.starts_with(|next| choices.contains(next)) { self.next() } else { None }
    }

    fn number(&mut self) -> Option<usize> {
        let (digits, rest) = self.0.split_at(self.0.find(|c: char| !c.is_ascii_digit()).unwrap_or(self.0.len()));
        self.0 = rest;
        if digits.is_empty() { None } else { Some(digits.parse().unwrap_or(usize::MAX)) }
    }

    /// Parses the flags, width and precision, which both kinds of template have: `+08,.2`.
    fn options(&mut self, field: &mut Field) {
        while let Some(flag) = self.take("-+0,") {
            match flag {
                '-' => field.align = Some('<'),
                '+' => field.shows_plus = true,
                '0' => field.pads_with_zeros = true,
                _ => field.groups_thousands = true,
            }
        }
        field.width = self.number().unwrap_or(0);
        field.groups_thousands |= self.take(",").is_some();
        if self.take(".").is_some() {
            field.precision = Some(self.number().unwrap_or(0));
        }
        field.conversion = self.take("sdifexXob");
    }

    /// Parses the next part of a template like `%1$-8.2f`.
    fn percent_part(&mut self) -> Option<Part> {
        let first = self.next()?;
        if first != '%' || self.take("%").is_some() {
            return Some(Part::Literal(first));
        }
        let mut field = Field { align: Some('>'), ..Field::default() };
        let mut ahead = Cursor(self.0);
        if let (Some(number @ 1..), Some(_)) = (ahead.number(), ahead.take("$")) {
            field.position = Some(number - 1);
            self.0 = ahead.0;
        }
        self.options(&mut field);
        field.conversion?;
        Some(Part::Field(field))
    }

    /// Parses the next part of a template like `{0:*>8.2f}`.
    fn brace_part(&mut self) -> Option<Part> {
        match self.next()? {
            '{' if self.take("{").is_none() => {}
            '}' if self.take("}").is_none() => return None,
            other => return Some(Part::Literal(other)),
        }
        let mut field = Field { position: self.number(), ..Field::default() };
        if self.take(":").is_some() {
            if !self.0.starts_with('}') && self.0.chars().nth(1).is_some_and(|second| "<^>".contains(second)) {
                field.fill = self.next();
            }
            field.align = self.take("<^>");
            self.options(&mut field);
        }
        self.take("}")?;
        Some(Part::Field(field))
    }
}

fn parse(template: &str, uses_braces: bool) -> Result<Vec<Part>> {
    let (mut cursor, mut parts) = (Cursor(template), Vec::new());
    while !cursor.0.is_empty() {
        let rest = cursor.0;
        match if uses_braces { cursor.brace_part() } else { cursor.percent_part() } {
            Some(Part::Field(field)) if field.width.max(field.precision.unwrap_or(0)) > MAX_WIDTH => {
                return exec_err!("a width or precision in the format '{template}' is over the limit of {MAX_WIDTH}");
            }
            Some(part) => parts.push(part),
            None => return exec_err!("the format '{template}' has an unknown specifier at '{rest}'"),
        }
    }
    Ok(parts)
}

/// An argument in the forms that a field may need.
struct Argument {
    data_type: DataType,
    texts: ArrayRef,
    /// Present if the argument is a number.
    doubles: Option<ArrayRef>,
}

impl Argument {
    fn new(values: &ArrayRef) -> Result<Self> {
        let doubles = if values.data_type().is_numeric() { Some(cast(values, &DataType::Float64)?) } else { None };
        Ok(Self { data_type: values.data_type().clone(), texts: cast(values, &DataType::Utf8)?, doubles })
    }

    /// Converts the value in `row` as `field` says, but does not pad it.
    fn converted(&self, row: usize, field: &Field) -> Result<String> {
        let text = self.texts.as_string::<i32>().value(row);
        let double = self.doubles.as_ref().map(|doubles| doubles.as_primitive::<Float64Type>().value(row));
        let integer = if self.data_type.is_integer() { text.parse::<i128>().ok() } else { None };
        let sign = if text.starts_with('-') { "-" } else { "" };
        let digits = field.precision.unwrap_or(6);

        Ok(match (field.conversion, field.precision, double, integer.map(i128::unsigned_abs)) {
            (None | Some('s'), None, ..) | (Some('d' | 'i'), None, _, Some(_)) => text.into(),
            (None | Some('s'), Some(length), None, _) => text.chars().take(length).collect(),
            (Some('x'), None, _, Some(magnitude)) => format!("{sign}{magnitude:x}"),
            (Some('X'), None, _, Some(magnitude)) => format!("{sign}{magnitude:X}"),
            (Some('o'), None, _, Some(magnitude)) => format!("{sign}{magnitude:o}"),
            (Some('b'), None, _, Some(magnitude)) => format!("{sign}{magnitude:b}"),
            (Some('f'), _, Some(double), _) => format!("{double:.digits$}"),
            (Some('e'), _, Some(double), _) => with_signed_exponent(format!("{double:.digits$e}")),
            _ => return exec_err!("a specifier in the format does not fit its {} value", sql_type(&self.data_type)),
        })
    }
}

/// Turns Rust's `1.5e3` into C's `1.5e+03`.
fn with_signed_exponent(number: String) -> String {
    match number.split_once('e').map(|(mantissa, exponent)| (mantissa, exponent.parse::<i32>())) {
        Some((mantissa, Ok(exponent))) => format!("{mantissa}e{exponent:+03}"),
        _ => number,
    }
}

/// Adds the sign, the separators of thousands and the zeros that `field` asks for.
fn decorated(number: &str, field: &Field) -> String {
    let (sign, mut digits) = match number.strip_prefix('-') {
        Some(digits) => ("-", digits.to_string()),
        None => (if field.shows_plus { "+" } else { "" }, number.to_string()),
    };
    if field.groups_thousands {
        let integer_length = digits.find(|c: char| !c.is_ascii_digit()).unwrap_or(digits.len());
        for position in (1..integer_length).rev().skip(2).step_by(3) {
            digits.insert(position, ',');
        }
    }
    let width = if field.pads_with_zeros && field.align != Some('<') { field.width } else { 0 };
    format!("{sign}{digits:0>0$}", width.saturating_sub(sign.len()))
}

fn push_field(output: &mut String, argument: &Argument, row: usize, field: &Field) -> Result<()> {
    let is_number = argument.doubles.is_some();
    let mut text = argument.converted(row, field)?;
    if is_number {
        text = decorated(&text, field);
    }
    let padding = field.width.saturating_sub(text.chars().count());
    let left = match field.align.unwrap_or(if is_number { '>' } else { '<' }) {
        '>' => padding,
        '^' => padding / 2,
        _ => 0,
    };
    let fill = |count| std::iter::repeat_n(field.fill.unwrap_or(' '), count);
    output.extend(fill(left).chain(text.chars()).chain(fill(padding - left)));
    Ok(())
}

/// `printf(template, …)`. The result is NULL if any argument is.
pub fn printf(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    fill_templates(arguments, false)
}

/// `format(template, …)`. DuckDB's has fields in braces, and PostgreSQL's has `%s` and prints NULL as nothing. A
/// template is taken as PostgreSQL's if it has `%s` and no field in braces.
pub fn format(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    fill_templates(arguments, true)
}

fn is_postgres_template(template: &str) -> bool {
    let has_field = |uses_braces| {
        parse(template, uses_braces).is_ok_and(|parts| parts.iter().any(|part| matches!(part, Part::Field(_))))
    };
    // `%I` and `%L` are not supported, and must fail instead of being printed as they are.
    !has_field(true) && (has_field(false) || ["%s", "%I", "%L"].iter().any(|specifier| template.contains(specifier)))
}

fn fill_templates(arguments: &[ArrayRef], is_format: bool) -> Result<ArrayRef> {
    let values: Vec<Argument> = arguments[1..].iter().map(Argument::new).collect::<Result<_>>()?;
    let mut results = StringViewBuilder::new();
    let (mut parsed_template, mut parts, mut is_postgres) = ("", Vec::new(), false);

    for (row, template) in arguments[0].as_string_view().iter().enumerate() {
        if let Some(template) = template
            && template != parsed_template
        {
            is_postgres = is_format && is_postgres_template(template);
            parts = parse(template, is_format && !is_postgres)?;
            parsed_template = template;
        }
        if template.is_none() || (!is_postgres && values.iter().any(|value| value.texts.is_null(row))) {
            results.append_null();
        } else {
            results.append_value(fill_template(&parts, &values, row)?);
        }
    }
    Ok(Arc::new(results.finish()))
}

fn fill_template(parts: &[Part], values: &[Argument], row: usize) -> Result<String> {
    let (mut output, mut next_position) = (String::new(), 0);
    for part in parts {
        match part {
            Part::Literal(character) => output.push(*character),
            Part::Field(field) => {
                let position = field.position.unwrap_or(next_position);
                let value = values.get(position);
                let value = value.ok_or_else(|| exec_datafusion_err!("the format has more fields than arguments"))?;
                next_position = position + 1;
                if value.texts.is_valid(row) {
                    push_field(&mut output, value, row, field)?;
                } else {
                    output += &" ".repeat(field.width);
                }
            }
        }
    }
    Ok(output)
}
