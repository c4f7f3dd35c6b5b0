//! Rewrites the usual spellings of SET, RESET and SHOW, and checks a time zone or a number of threads as it is set.

use arrow::array::timezone::Tz;
use datafusion::sql::parser::{ResetStatement, Statement};
use datafusion_common::{Result, not_impl_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{self, ContextModifier, Expr, Ident, ObjectName, Set, SetExpr, Value};

use crate::compat::syntax::build;

const TIME_ZONE: &str = "datafusion.execution.time_zone";
const THREADS: &str = "datafusion.execution.target_partitions";
/// The most threads that a database may have.
pub const MAX_THREADS: usize = 1024;

/// The names that other systems have for our settings.
const SYNONYMS: [(&str, &str); 5] = [
    ("timezone", TIME_ZONE),
    ("time.zone", TIME_ZONE),
    ("time_zone", TIME_ZONE),
    ("memory_limit", "nonesuch.memory_limit"),
    ("threads", THREADS),
];

pub fn rewrite(statement: &mut Statement) -> Result<()> {
    match statement {
        Statement::Reset(ResetStatement::Variable(name)) => *name = identifiers(&full_name(&name.0)).into(),
        Statement::Statement(inner) => match inner.as_mut() {
            ast::Statement::ShowVariable { variable } if full_name(variable) == TIME_ZONE => {
                let setting = format!("information_schema.df_settings WHERE name = '{TIME_ZONE}'");
                let select = build::select(&format!("name, coalesce(value, 'UTC') AS value FROM {setting}"), None)?;
                **inner = ast::Statement::Query(build::query(SetExpr::Select(select.into())));
            }
            ast::Statement::ShowVariable { variable } => *variable = identifiers(&full_name(variable)),
            ast::Statement::Set(set) => *statement = plain_set(set)?,
            _ => {}
        },
        _ => {}
    }
    Ok(())
}

/// Returns `set` as `SET name = value`, or as RESET if the value is DEFAULT.
fn plain_set(set: &Set) -> Result<Statement> {
    let (name, mut value) = match set {
        Set::SetTimeZone { local: false, value } => (TIME_ZONE.into(), value.clone()),
        Set::SingleAssignment { scope: None | Some(ContextModifier::Session), hivevar: false, variable, values }
            if let [value] = &values[..] =>
        {
            (full_name(&variable.0), value.clone())
        }
        other => return not_impl_err!("{other}; write SET name = value"),
    };

    let variable = ObjectName::from(identifiers(&name));
    let text = value.to_string();
    if text.eq_ignore_ascii_case("DEFAULT") || name == TIME_ZONE && text.eq_ignore_ascii_case("LOCAL") {
        return Ok(Statement::Reset(ResetStatement::Variable(variable)));
    }
    if name == TIME_ZONE {
        value = Expr::value(Value::SingleQuotedString(time_zone(text.trim_matches(['\'', '"']))?));
    }
    if name == THREADS && text.trim_matches('\'').parse::<usize>().is_ok_and(|threads| threads > MAX_THREADS) {
        return plan_err!("the number of threads must be at most {MAX_THREADS}");
    }
    let set = Set::SingleAssignment { scope: None, hivevar: false, variable, values: vec![value] };
    Ok(Statement::Statement(ast::Statement::Set(set).into()))
}

/// The dotted name of the setting that `parts` spell.
fn full_name(parts: &[impl ToString]) -> String {
    let name = parts.iter().map(|part| part.to_string().trim_matches(['\'', '"', '`']).to_lowercase()).join(".");
    match SYNONYMS.iter().find(|(synonym, _)| *synonym == name) {
        Some((_, own)) => (*own).into(),
        None => name,
    }
}

fn identifiers(name: &str) -> Vec<Ident> {
    name.split('.').map(Ident::new).collect()
}

/// Returns the zone that `given` means, as Arrow spells it: `utc` is `UTC`, and a whole number is hours east of UTC.
fn time_zone(given: &str) -> Result<String> {
    let mut spellings = vec![given.to_string(), given.to_uppercase(), capitalize_words(given)];
    if let Ok(hours) = given.parse::<i8>() {
        spellings.push(format!("{hours:+03}:00"));
    }
    match spellings.into_iter().find(|spelling| spelling.parse::<Tz>().is_ok()) {
        Some(zone) => Ok(zone),
        None => plan_err!(
            "there is no time zone '{given}'; give a name such as 'Europe/Berlin', or an offset such as '+02:00'"
        ),
    }
}

/// Turns `america/new_york` into `America/New_York`.
fn capitalize_words(text: &str) -> String {
    let mut capitalized = String::new();
    for character in text.chars() {
        let is_inside_word = capitalized.ends_with(|last: char| last.is_ascii_alphabetic());
        capitalized.push(if is_inside_word { character.to_ascii_lowercase() } else { character.to_ascii_uppercase() });
    }
    capitalized
}
