//! Conditions and numbers that invite simplifying, with NULL wherever it can stand.

use super::Generator;

impl Generator<'_> {
    /// Selects random expressions from one table, or from a join that has one in its ON.
    pub(super) fn expressions(&mut self) -> String {
        let mut block = self.join(1, 0);
        if self.chance(40) {
            let ((table, alias), kind) = (self.table(), self.pick(&["", "LEFT", "RIGHT", "FULL"]));
            let tie = self.equality(&block.aliases, std::slice::from_ref(&alias));
            block.aliases.push(alias);
            let more = self.few_columns(&block.aliases);
            block.from += &format!(" {kind} JOIN {table} ON {tie} AND {}", self.condition(&more, 1));
        }
        let columns = self.few_columns(&block.aliases);
        if self.chance(60) {
            block.conditions.push(self.condition(&columns, 2));
        }
        let (p, q, n) = (self.condition(&columns, 2), self.condition(&columns, 1), self.integer(&columns, 2));
        format!("SELECT {} AS x, {} AS y, {p} AS p, {q} AS q, {n} AS n {}", columns[0], columns[1], block.text())
    }

    /// Picks so few columns that the parts of an expression are often equal, or each other's opposites.
    fn few_columns(&mut self, aliases: &[String]) -> Vec<String> {
        self.several(2, 2, |this| this.column(aliases, &["a", "b", "w", "w"]))
    }

    /// A Boolean expression over `columns`, with `depth` levels of logical operators.
    pub(super) fn condition(&mut self, columns: &[String], depth: usize) -> String {
        let simple = [
            "{x} = 1",
            "{x} <> 1",
            "{x} > 1",
            "{x} >= 1",
            "{x} < 2",
            "{x} <= 1",
            "2 > {x}",
            "{x} = 2",
            "{x} > 1.5",
            "{x} = {y}",
            "{x} < {y}",
            "{x} IS NULL",
            "{x} IS NOT NULL",
            "{x} IN (1, 2)",
            "{x} NOT IN (1, 3)",
            "{x} IN (2, NULL)",
            "{x} NOT IN (1, NULL)",
            "{x} IN ({y}, 1, 2, 3, 4)",
            "{x} BETWEEN 1 AND {y}",
            "{x} NOT BETWEEN 2 AND 1",
            "{x} IS DISTINCT FROM {y}",
            "{x} IS NOT DISTINCT FROM 1",
            "{x} = NULL",
            "1 = {x}",
            "1 < {x}",
            "CASE WHEN {x} <> 0 THEN 6 / {x} > 1 ELSE false END",
            "CASE WHEN {x} = 0 THEN 1 WHEN 6 / {x} > 1 THEN 2 END = 2",
            "«array_has([{y}, 1], {x})¦{x} = 1 OR {x} = coalesce({y}, 1)»",
            "«CAST(CAST({x} * 0.5 AS DECIMAL(12, 1)) AS INT)¦CAST({x} * 0.5 AS INT)» = 1",
            "«TRY_CAST({x} * 100 AS TINYINT)¦CASE WHEN abs({x}) < 2 THEN {x} END» > 0",
            "«extract(year FROM arrow_cast(CAST({x} AS BIGINT), 'Timestamp(ns)')) < 9999¦{x} = {x}»",
            "«CAST({x} AS TEXT) ~ '.*'¦{x} = {x}»",
            "{x} * «CAST(0 AS DOUBLE)¦0.0» IN (0, 5, 6, 7)",
        ];
        if depth == 0 {
            let form = self.pick(&simple);
            let [x, y] = [(); 2].map(|()| {
                let depth = self.pick(&[0, 0, 0, 1]);
                self.integer(columns, depth)
            });
            return format!("({})", form.replace("{x}", &x).replace("{y}", &y));
        }
        let forms = [
            "{p} AND {q}",
            "{p} AND {q}",
            "{p} OR {q}",
            "{p} OR {q}",
            "NOT {p}",
            "{p} OR NOT {p}",
            "{p} AND NOT {p}",
            "{p} OR {p} AND {q}",
            "{p} = {q}",
            "{p} <> true",
            "{p} IS NOT TRUE",
            "{p} IS FALSE",
            "{p} IS NULL",
            "coalesce({p}, {q})",
            "CASE WHEN {p} THEN {q} END",
            "CASE WHEN {p} THEN false WHEN {q} THEN true ELSE {p} END",
        ];
        let (p, q) = (self.condition(columns, depth - 1), self.condition(columns, depth - 1));
        format!("({})", self.pick(&forms).replace("{p}", &p).replace("{q}", &q))
    }

    /// An integer expression over `columns`, with `depth` levels of operators.
    pub(super) fn integer(&mut self, columns: &[String], depth: usize) -> String {
        if depth == 0 {
            return self.pick(columns);
        }
        let forms = [
            "{x} + 1",
            "{x} - {y}",
            "{x} * 0",
            "{x} % 1",
            "- {x}",
            "abs({x})",
            "{x} & 0",
            "{x} | {y}",
            "«{x} ^ {y}¦({x} | {y}) - ({x} & {y})»",
            "«if¦iif»({x} > 1, {y}, 0)",
            "nullif({x}, {y})",
            "coalesce({x}, {y}, 0)",
            "CAST({x} AS BIGINT)",
            "CAST(«trunc({x} / 2.0)¦{x} / 2.0» AS INT)",
            "CASE {x} WHEN 1 THEN {y} WHEN NULL THEN 5 ELSE 0 END",
            "CASE WHEN {x} > 1 THEN {y} END",
            "CASE WHEN {x} IS NOT NULL THEN {x} ELSE 2 END",
        ];
        let (x, y) = (self.integer(columns, depth - 1), self.integer(columns, 0));
        format!("({})", self.pick(&forms).replace("{x}", &x).replace("{y}", &y))
    }
}
