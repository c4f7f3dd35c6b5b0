//! Aggregates that lose their digits if they are multiplied out, regrouped or undone by subtraction.
//!
//! Each is well conditioned when it is taken row by row, as SQLite does.

use super::tables::Floats;
use super::{Generator, TABLES, grouped};

/// In these forms, `X` and `Y` are float columns, and `V` and `W` integer columns.
const OF_NEAR_NUMBERS: &[&str] = &[
    "sum(X - Y)",
    "avg((X - Y) * (X - Y))",
    "sum((X - Y) * V)",
    "max(X - Y)",
    "min((X - Y) * 0.001)",
    "sum(X * Y)",
    "max(CAST((V + 1700000000000000000) - (W + 1700000000000000000) AS DOUBLE))",
    "min(((V + 1700000000000) - (W + 1700000000000)) * 10000000)",
    "sum(((V + 1700000000000) - (W + 1700000000000)) * ((V + 1700000000000) - (W + 1700000000000)))",
];

const OF_SCATTERED_NUMBERS: &[&str] = &[
    "sum(X)",
    "avg(X + Y)",
    "sum(X * Y)",
    "sum(coalesce(X, 1) * abs(V))",
    "min(X - Y)",
    "max(X * Y * V)",
    "min(X + Y)",
];

impl Generator<'_> {
    pub(super) fn floats(&mut self) -> String {
        if self.chance(10) {
            return self.moving_aggregate();
        }
        let block = self.block_with_negation();
        let measures = self.several(1, 2, |this| this.float_aggregate(&block.aliases));
        grouped(&self.several(0, 1, |this| this.key(&block.aliases)), &measures, &block.text())
    }

    /// An aggregate over a sliding frame. SQLite would subtract the rows that leave, so it takes each frame anew.
    fn moving_aggregate(&mut self) -> String {
        let (table, function) = (self.random.usize(..TABLES), self.pick(&["sum", "avg"]));
        let window = format!("{function}(f) OVER (ORDER BY w RANGE 1 PRECEDING)");
        let subquery = format!("(SELECT {function}(y.f) FROM t{table} y WHERE y.w BETWEEN x.w - 1 AND x.w)");
        format!("SELECT w, «{window}¦{subquery}» AS m FROM t{table} x WHERE w IS NOT NULL")
    }

    /// An aggregate that suits the floats in these tables, or one over NaN and the infinities.
    fn float_aggregate(&mut self, aliases: &[String]) -> String {
        let [x, y, v, w] = ["f", "f", "w", "w"].map(|name| self.column(aliases, &[name]));
        if self.chance(15) {
            let [x, y] = [&v, &w].map(|number| {
                let special = self.pick(&["NaN", "inf", "-inf"]);
                format!("CASE WHEN {number} = 1 THEN CAST('{special}' AS DOUBLE) ELSE {number} END")
            });
            // A NaN that arithmetic makes has a sign that depends on the machine, so only its presence counts.
            let forms =
                ["isnan(sum(X * Y))", "isnan(avg(X + Y))", "max(least(X, Y))", "min(greatest(X, Y))", "min(X * 2 + W)"];
            return format!("«{}¦∅»", self.pick(&forms).replace('W', &w).replace('X', &x).replace('Y', &y));
        }
        let floats = self.shape.floats;
        let form = match floats {
            Floats::Near(centre) if self.chance(25) => return self.statistic(&y, &x, centre),
            Floats::Near(_) => self.pick(OF_NEAR_NUMBERS),
            Floats::Scattered => self.pick(OF_SCATTERED_NUMBERS),
        };
        form.replace('X', &x).replace('Y', &y).replace('V', &v).replace('W', &w)
    }
}
