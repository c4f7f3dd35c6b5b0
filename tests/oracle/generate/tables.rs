//! Small tables over few values, with NULLs and repeated rows, so that joins match and groups repeat.

use fastrand::Rng;

use super::types::KeyType;
use super::{TABLES, Topic};

/// What the column `f` holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Floats {
    /// Quarters near this number, so that their differences are exact.
    Near(f64),
    /// Positive, and of very different sizes.
    Scattered,
}

/// What the tables are like. Each has the keys `a`, `b` and `c`, the numbers `w` and `f`, and the text `s`.
pub struct Shape {
    pub key_type: KeyType,
    pub floats: Floats,
}

impl Shape {
    pub fn new(topic: Topic, seed: u64) -> Self {
        let floats = [Floats::Near(1.7e9), Floats::Scattered][seed as usize % 2];
        Self {
            key_type: if topic == Topic::Types { KeyType::nth(seed) } else { KeyType::PLAIN },
            floats: if topic == Topic::Floats { floats } else { Floats::Near(0.0) },
        }
    }

    /// The script that makes and fills the tables.
    pub fn tables(&self, random: &mut Rng) -> String {
        // The engine encodes keys that are far apart by hashing, and near ones by an offset.
        let spread = if self.key_type.is_plain() && random.u8(..4) == 0 { 100_003 } else { 1 };
        let keys: Vec<i64> = (0..random.i64(2..=KeyType::VALUES)).map(|key| 1 + spread * key).collect();
        (0..TABLES).map(|table| self.table(&format!("t{table}"), &keys, random)).collect()
    }

    fn table(&self, name: &str, keys: &[i64], random: &mut Rng) -> String {
        let (null_percent, mut rows) = ([0, 8, 25][random.usize(..3)], Vec::<String>::new());
        for _ in 0..[0, 2, 4, 5, 6, 7, 8, 10][random.usize(..8)] {
            let [a, b, c] = [(); 3].map(|()| keys[random.usize(..keys.len())].to_string());
            let text = format!("'{}'", ["x", "y", "a longer piece of text"][random.usize(..3)]);
            let cells = [a, b, c, random.i32(-3..6).to_string(), format!("{:?}", self.float(random)), text];
            let row = cells.map(|cell| if random.u8(..100) < null_percent { "NULL".into() } else { cell }).join(", ");
            match rows.last() {
                Some(previous) if random.u8(..8) == 0 => rows.push(previous.clone()),
                _ => rows.push(format!("({row})")),
            }
        }

        // The rows break these constraints, which we do not enforce. SQLite would, so it is not told of them.
        let constraint = [", PRIMARY KEY (a)", ", UNIQUE (b)", ", PRIMARY KEY (a, b)", "", "", ""][random.usize(..6)];
        let not_null = if null_percent == 0 && random.bool() { "« NOT NULL¦»" } else { "" };
        let columns =
            format!("a INT{not_null}, b BIGINT{not_null}, c INT, w INT{not_null}, f DOUBLE, s TEXT«{constraint}¦»");
        let mut script = format!("CREATE TABLE {name} ({columns});\n");
        if !rows.is_empty() {
            script += &format!("INSERT INTO {name} VALUES {};\n", rows.join(", "));
        }
        if !self.key_type.is_plain() {
            let [a, b, c] = ["a", "b", "c"].map(|key| format!("{} AS {key}", self.key_type.of(key)));
            script += &format!("«CREATE OR REPLACE TABLE {name} AS SELECT {a}, {b}, {c}, w, f, s FROM {name};\n¦»");
        }
        script
    }

    fn float(&self, random: &mut Rng) -> f64 {
        match self.floats {
            Floats::Near(centre) => centre + f64::from(random.i32(-6..9)) / 4.0,
            Floats::Scattered => f64::from(random.i32(1..9)) * [1e-3, 1.0, 1.0, 1e9, 1e18, 1e100][random.usize(..6)],
        }
    }
}
