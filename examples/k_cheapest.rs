//! Defines a semiring that finds the k cheapest totals: `cargo run --example k_cheapest`.

use nonesuch::arrow::util::pretty::print_batches;
use nonesuch::{Database, Semiring};

/// A semiring whose elements are ascending lists of at most `k` totals.
struct Cheapest {
    k: usize,
}

impl Cheapest {
    fn best(&self, totals: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut totals: Vec<f64> = totals.collect();
        totals.sort_by(f64::total_cmp);
        totals.truncate(self.k);
        totals
    }
}

impl Semiring for Cheapest {
    type Weight = f64;
    type Value = Vec<f64>;
    type Output = Vec<f64>;

    fn zero(&self) -> Vec<f64> {
        Vec::new()
    }
    fn one(&self) -> Vec<f64> {
        vec![0.0]
    }
    fn add(&self, a: &Vec<f64>, b: &Vec<f64>) -> Vec<f64> {
        self.best(a.iter().chain(b).copied())
    }
    fn multiply(&self, a: &Vec<f64>, b: &Vec<f64>) -> Vec<f64> {
        self.best(a.iter().flat_map(|x| b.iter().map(move |y| x + y)))
    }
    fn lift(&self, cost: f64) -> Result<Vec<f64>, String> {
        if cost.is_finite() { Ok(vec![cost]) } else { Err(format!("{cost} is no cost")) }
    }
    fn finish(&self, totals: &Vec<f64>) -> Vec<f64> {
        totals.clone()
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::open(concat!(env!("CARGO_MANIFEST_DIR"), "/catalog"))?;
    db.register_semiring("three_cheapest", Cheapest { k: 3 })?;
    db.execute("SET nonesuch.engine = 'linear'")?;
    let sql = "
        SELECT c.name, three_cheapest(p.price, r.shipping) AS delivered
        FROM customers c JOIN regions r ON r.name = c.region, products p
        WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
        GROUP BY c.id, c.name ORDER BY c.id";
    Ok(print_batches(&db.query(sql, &[])?.into_batches()?)?)
}
