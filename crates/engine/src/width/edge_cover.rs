//! The AGM bound on the size of a join, by Atserias, Grohe and Marx.
//!
//! **Idea.** Give each table a weight, so that the tables of each variable weigh 1 or more together. That is a
//! *fractional edge cover*, and the join has at most `Π rows^weight` rows. A triangle with the weights ½ has `N^1.5`.
//! The best cover is a linear program. Its dual, which packs values onto the variables, is solved here by the simplex
//! method, because all zeros is a place to start from.
//!
//! **Invariant.** Bland's rule picks each pivot, so no basis repeats.
//!
//! **Cost.** A few pivots on a tableau with a row for each table and a column for each variable.

const EPSILON: f64 = 1e-9;

/// Returns the bound for the variables `vars`, given the variables and the rows of each table. Sets of variables are
/// bit masks. The bound is infinite if some variable is in no table.
pub fn agm_bound(vars: u64, tables: impl Iterator<Item = (u64, f64)>) -> f64 {
    let bits: Vec<u64> = (0..u64::BITS).map(|bit| 1 << bit).filter(|bit| vars & bit != 0).collect();
    let width = bits.len();

    // Each row of the tableau is a table's coefficients and then its limit. The last row is the objective.
    let row = |(table, rows): (u64, f64)| {
        bits.iter().map(|bit| f64::from(table & bit != 0)).chain([rows.max(1.0).log2()]).collect()
    };
    let mut tableau: Vec<Vec<f64>> = tables.filter(|(table, _)| table & vars != 0).map(row).collect();
    let height = tableau.len();
    tableau.push((0..=width).map(|column| if column < width { -1.0 } else { 0.0 }).collect());
    let (mut in_column, mut in_row) = (Vec::from_iter(0..width), Vec::from_iter(width..width + height));

    while let Some(column) = (0..width).filter(|&j| tableau[height][j] < -EPSILON).min_by_key(|&j| in_column[j]) {
        let ratio = |i: usize| tableau[i][width] / tableau[i][column];
        let limiting = (0..height).filter(|&i| tableau[i][column] > EPSILON);
        let Some(row) = limiting.min_by(|&a, &b| ratio(a).total_cmp(&ratio(b)).then(in_row[a].cmp(&in_row[b]))) else {
            return f64::INFINITY;
        };
        pivot(&mut tableau, row, column);
        std::mem::swap(&mut in_column[column], &mut in_row[row]);
    }
    tableau[height][width].exp2()
}

/// Exchanges the basic variable of `row` with the nonbasic variable of `column`.
fn pivot(tableau: &mut [Vec<f64>], row: usize, column: usize) {
    let mut own = std::mem::take(&mut tableau[row]);
    let divisor = std::mem::replace(&mut own[column], 1.0);
    own.iter_mut().for_each(|entry| *entry /= divisor);
    for other in tableau.iter_mut().filter(|other| !other.is_empty()) {
        let factor = std::mem::take(&mut other[column]);
        other.iter_mut().zip(&own).for_each(|(entry, own)| *entry -= factor * own);
    }
    tableau[row] = own;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_shapes_have_their_known_exponents() {
        let exponent = |tables: &[u64]| {
            let vars = tables.iter().fold(0, |all, table| all | table);
            (agm_bound(vars, tables.iter().map(|&table| (table, 1024.0))).log2() * 10.0).round()
        };
        assert_eq!(exponent(&[0b011, 0b110, 0b101]), 150.0, "a triangle");
        assert_eq!(exponent(&[0b011, 0b110]), 200.0, "a path");
        assert_eq!(exponent(&[0b00011, 0b00110, 0b01100, 0b11000, 0b10001]), 250.0, "a five-cycle");
        assert_eq!(exponent(&[0b0111, 0b1110, 0b1101, 0b1011]), 133.0, "a Loomis-Whitney join");
        assert_eq!(agm_bound(0b111, [(0b011, 4.0), (0b110, 4.0), (0b101, 1e6)].into_iter()), 16.0);
        assert_eq!(agm_bound(0b11, [(0b01, 4.0)].into_iter()), f64::INFINITY);
    }
}
