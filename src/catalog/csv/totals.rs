//! Spots a last row that sums up the others.

use super::cell::{Decimal, float};
use super::survey::Findings;

const LABELS: [&str; 12] =
    ["total", "totals", "subtotal", "sum", "totale", "totaal", "totalt", "summe", "gesamt", "summa", "suma", "somme"];
/// As in "Grand total 2024". More would be a title or a sentence.
const MOST_WORDS: usize = 3;

/// The line of the last row, if it has a number and is labelled as totals, or has no label and a column's sum.
pub fn line_of_totals(found: &Findings) -> Option<u64> {
    let (cells, line) = found.last_row.as_ref().filter(|_| found.rows > 1)?;
    let numbers = cells.iter().zip(&found.columns).flat_map(|(cell, column)| {
        let each = Decimal::ALL.into_iter().zip(column.sums);
        each.filter_map(|(decimal, sum)| Some((float(cell.trim(), decimal)?, sum)))
    });
    let numbers: Vec<_> = numbers.collect();
    let label = cells.iter().find(|cell| !cell.trim().is_empty())?.to_lowercase();
    let words: Vec<_> = label.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let is_labelled = words.len() <= MOST_WORDS && words.iter().any(|word| LABELS.contains(word));
    // A column's sum has the last row in it too.
    let is_sum = |&(last, sum): &(f64, f64)| (sum - 2.0 * last).abs() < 1e-9 * last.abs();
    let adds_up = cells[0].trim().is_empty() && found.rows > 2 && numbers.iter().any(is_sum);
    (is_labelled && !numbers.is_empty() || adds_up).then_some(*line)
}
