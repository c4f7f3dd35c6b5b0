//! Grouping sets, DISTINCT aggregates, and statistics such as variance.

use super::{Block, Generator, grouped, named};

impl Generator<'_> {
    pub(super) fn statistics(&mut self) -> String {
        let block = self.block_with_negation();
        let aliases = &block.aliases;
        let measures = self.several(1, 3, |this| match this.random.u8(..10) {
            0 | 1 => this.aggregate(aliases),
            2..=4 => {
                let function = this.pick(&["count", "count", "sum", "avg", "max"]);
                format!("{function}(DISTINCT {})", this.column(aliases, &["a", "b", "w", "f"]))
            }
            _ => {
                let [y, x] = [(); 2].map(|()| {
                    let depth = this.pick(&[0, 0, 1]);
                    this.number(aliases, depth)
                });
                this.statistic(&y, &x, 0.0)
            }
        });
        if self.chance(35) {
            return self.grouping_sets(&block, &measures);
        }
        grouped(&self.several(0, 2, |this| this.key(aliases)), &measures, &block.text())
    }

    /// A join, mostly with a negation or a LEFT JOIN.
    pub(super) fn block_with_negation(&mut self) -> Block {
        let mut block = self.some_join();
        if self.chance(55) {
            block.conditions.push(self.exists(&block.aliases, 1));
        }
        if self.chance(30) {
            let (table, alias) = self.table();
            let on = self.several(1, 2, |this| this.equality(&block.aliases, std::slice::from_ref(&alias)));
            block.from += &format!(" LEFT JOIN {table} ON {}", on.join(" AND "));
            block.aliases.push(alias);
        }
        block
    }

    /// A statistic of `y`, or of `y` and `x`. SQLite takes it from sums, which are exact once `centre` is taken off.
    ///
    /// In SQLite's formulas, `N` is the count, `SUMX` is the sum of `x`, and `XY` is N² times the covariance.
    pub(super) fn statistic(&mut self, y: &str, x: &str, centre: f64) -> String {
        let of_one = [
            ("var_pop(Y)", "YY / N / N"),
            ("var_samp(Y)", "YY / N / (N - 1)"),
            ("variance(Y)", "YY / N / (N - 1)"),
            ("power(stddev(Y), 2)", "YY / N / (N - 1)"),
            ("power(stddev_pop(Y), 2)", "YY / N / N"),
        ];
        let of_two = [
            ("covar_pop(Y, X)", "XY / N / N"),
            ("covar_samp(Y, X)", "XY / N / (N - 1)"),
            ("corr(Y, X) * abs(corr(Y, X))", "XY * abs(XY) / XX / YY"),
            ("regr_r2(Y, X)", "XY * XY / XX / YY"),
            ("regr_intercept(Y - CENTRE, X - CENTRE)", "(SUMY - XY / XX * SUMX) / N"),
            ("regr_count(Y, X)", "N"),
            ("regr_slope(Y, X)", "XY / XX"),
            ("regr_sxx(Y, X)", "XX / N"),
            ("regr_syy(Y, X)", "YY / N"),
            ("regr_sxy(Y, X)", "XY / N"),
            ("regr_avgx(Y, X)", "SUMX / N + CENTRE"),
            ("regr_avgy(Y, X)", "SUMY / N + CENTRE"),
        ];
        let is_of_one = self.chance(40);
        let (ours, theirs) = if is_of_one { self.pick(&of_one) } else { self.pick(&of_two) };

        // Adding 0 times the other leaves out the rows where either is NULL.
        let other = if is_of_one { y } else { x };
        let (u, v) = (format!("({other} - {centre:?} + 0 * {y})"), format!("({y} - {centre:?} + 0 * {other})"));
        let spread = |a: &str, b: &str| format!("(count({v}) * sum({a} * {b}) - sum({a}) * sum({b}))");
        let expand = |word: &str| match word {
            "X" => x.into(),
            "Y" => y.into(),
            "CENTRE" => format!("{centre:?}"),
            "N" => format!("count({v})"),
            "SUMX" => format!("sum({u})"),
            "SUMY" => format!("sum({v})"),
            "XX" => spread(&u, &u),
            "XY" => spread(&u, &v),
            "YY" => spread(&v, &v),
            other => other.to_string(),
        };

        // Expand each run of capital letters.
        let form = format!("«{ours}¦{theirs}»");
        let expanded = form.split_inclusive(|letter: char| !letter.is_ascii_uppercase()).map(|text| {
            let (word, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_uppercase).count());
            expand(word) + rest
        });
        expanded.collect()
    }

    /// Groups by several sets of two keys. SQLite gets the UNION ALL of a query for each set.
    fn grouping_sets(&mut self, block: &Block, measures: &[String]) -> String {
        let keys = [self.column(&block.aliases, &["a", "s"]), self.column(&block.aliases, &["b", "c"])];
        // Each set says which of the two keys it has.
        let (form, sets): (_, &[[bool; 2]]) = self.pick(&[
            ("ROLLUP (X, Y)", &[[true, true], [true, false], [false, false]][..]),
            ("CUBE (X, Y)", &[[true, true], [true, false], [false, true], [false, false]]),
            ("X, ROLLUP (Y)", &[[true, true], [true, false]]),
            ("GROUPING SETS ((X), (Y), ())", &[[true, false], [false, true], [false, false]]),
            ("GROUPING SETS ((X, Y), (Y), (Y))", &[[true, true], [false, true], [false, true]]),
        ]);
        let (measures, from, shows_grouping) = (named("m", measures).join(", "), block.text(), self.chance(40));
        let one_set = |set: &[bool; 2]| {
            let shown = [0, 1].map(|key| if set[key] { &keys[key][..] } else { "NULL" });
            let by: Vec<_> = shown.into_iter().filter(|&key| key != "NULL").collect();
            let group_by = if by.is_empty() { String::new() } else { format!(" GROUP BY {}", by.join(", ")) };
            format!("SELECT {}, {}, {measures} {from}{group_by}", shown.join(", "), u8::from(shows_grouping && !set[1]))
        };
        let flag = if shows_grouping { format!("grouping({})", keys[1]) } else { "0".into() };
        format!(
            "«SELECT {}, {flag} AS flag, {measures} {from} GROUP BY {}¦{}»",
            named("k", &keys).join(", "),
            form.replace('X', &keys[0]).replace('Y', &keys[1]),
            sets.iter().map(one_set).collect::<Vec<_>>().join(" UNION ALL ")
        )
    }
}
