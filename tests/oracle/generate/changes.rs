//! INSERT, UPDATE and DELETE, each followed by a query for all of its table.

use super::{Case, Generator, TABLES};

impl Generator<'_> {
    pub(super) fn change(&mut self) -> Case {
        let table = format!("t{}", self.random.usize(..TABLES));
        let target = [table.clone()];
        let condition = match self.random.u8(..7) {
            0 => self.constant(),
            1 => format!("{table}.w = 1 AND {table}.w = 2"),
            2 | 3 => self.condition_across(&target),
            4 => self.match_test(&target),
            _ => self.predicate(&target, 1),
        };

        let change = match self.random.u8(..8) {
            0 | 1 => format!("DELETE FROM {table} WHERE {condition}"),
            2..=4 => {
                let setting = match self.random.u8(..5) {
                    0 => "f = coalesce(f, 0), c = coalesce(c, 1)".into(),
                    1 => "a = b, b = a".into(),
                    2 => "w = (w + 1) * (w + 1) % 5, s = NULL".into(),
                    3 => format!("c = {}", self.subquery_value(&target)),
                    _ => format!("f = {}", self.number(&target, 1)),
                };
                // SQLite lets a subquery see the rows that it has already changed, so it works from a copy.
                let rest = format!("SET {setting} WHERE {condition}");
                let columns = format!("{table}.");
                let on_copy: Vec<_> = rest.split(&columns).map(|part| part.replace(&table, "copy")).collect();
                let (update, on_copy) =
                    (format!("UPDATE {table} {rest}"), format!("UPDATE {table} {}", on_copy.join(&columns)));
                format!("«{update}¦CREATE TABLE copy AS SELECT * FROM {table}; {on_copy}; DROP TABLE copy»")
            }
            5 => format!("INSERT INTO {table} VALUES (1, 2, (SELECT count(*) FROM t0), 3, 0.5, 'y')"),
            _ => {
                let block = self.block_with_negation();
                let x = self.pick(&block.aliases);
                let kntarget = format!("coalesce({x}.b, 1), coalesce({x}.a, 2), coalesce(max({x}.w), 0)");
                format!("INSERT INTO {table} (a, b, w) SELECT {kntarget} {} GROUP BY {x}.a, {x}.b", block.text())
            }
        };
        Case { change: Some(change), query: format!("SELECT * FROM {table}") }
    }
}
