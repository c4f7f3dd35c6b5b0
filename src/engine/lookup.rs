//! Variables that the data shows to be functions of others, as a region is of a customer.
//!
//! **Idea.** Such a function is an array by code. Where two of them lead from a tuple to the same
//! variable, as from a customer and from a product to a category, the tuple is in no answer unless they agree.
//!
//! **Invariant.** A tuple that is dropped is in no join of the positive tables.
//!
//! **Cost.** A pass over each positive table, and then one read for each tuple and function.

use super::{Column, Live, Meter, NONE, Result, Table, Tuples, Var};

pub struct Lookup {
    /// For each added variable, in order: other variables, and by their codes its own.
    functions: Vec<Vec<(Var, Column)>>,
    meter: Meter,
}

impl Lookup {
    /// None unless `positives` make each of `added` a function of one in `known` or added before it.
    pub fn new(mut known: Vec<Var>, added: &[Var], positives: &[Tuples], meter: &Meter) -> Result<Option<Self>> {
        let mut functions = Vec::new();
        for &var in added {
            let mut ways = Vec::new();
            for positive in positives.iter().filter(|positive| positive.has(var)) {
                for from in positive.columns.iter().filter(|column| known.contains(&column.var)) {
                    ways.extend(function(from, positive.column(var)?, meter)?.map(|values| (from.var, values)));
                }
            }
            if ways.is_empty() {
                return Ok(None);
            }
            functions.push(ways);
            known.push(var);
        }
        Ok(Some(Self { functions, meter: meter.clone() }))
    }

    /// Those of `tuples` on which the ways to the first added variable agree.
    pub fn sift(&self, tuples: Tuples) -> Result<Tuples> {
        let agree = self.functions.first().map_or(Ok(Live::All), |ways| self.agree(ways, &tuples))?;
        tuples.filter(&agree, &self.meter)
    }

    /// The rows of `table` that have a value of each added variable, with it.
    pub fn widen(&self, mut table: Table) -> Result<Table> {
        for ways in &self.functions {
            let (agree, (from, values)) = (self.agree(ways, &table.tuples)?, &ways[0]);
            table = table.filter(&agree, &self.meter)?;
            let codes = self.meter.gather(&values.codes, &table.tuples.column(*from)?.codes)?;
            let found = Live::found(&codes, &self.meter)?;
            table.tuples.columns.push(values.with_codes(codes));
            table = table.filter(&found, &self.meter)?;
        }
        Ok(table)
    }

    fn agree(&self, ways: &[(Var, Column)], tuples: &Tuples) -> Result<Live> {
        let (a, of_a) = (&tuples.column(ways[0].0)?.codes, &ways[0].1.codes[..]);
        ways[1..].iter().try_fold(Live::All, |live, (from, values)| {
            let (b, of_b) = (&tuples.column(*from)?.codes, &values.codes[..]);
            let flags = self.meter.zip(a, b, move |&a, &b| of_a[a as usize] == of_b[b as usize])?;
            live.and(Live::of(flags), &self.meter)
        })
    }
}

/// For each code of `from`, its code of `to` or [`NONE`], unless some code has two.
fn function(from: &Column, to: &Column, meter: &Meter) -> Result<Option<Column>> {
    let mut values = meter.filled(from.domain, NONE)?;
    let agrees = |(&from, &to): (&u32, &u32)| [NONE, to].contains(&std::mem::replace(&mut values[from as usize], to));
    Ok(from.codes.iter().zip(to.codes.iter()).all(agrees).then(|| to.with_codes(values)))
}
