//! A program's own functions keep their names. `sql_tests/functions` checks the values of ours.

use std::sync::Arc;

use nonesuch::arrow::datatypes::DataType;
use nonesuch::datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use nonesuch::datafusion::prelude::SessionContext;
use nonesuch::{Database, ScalarValue, Semiring, install, semiring_function};

use crate::{lines, rows};

/// Adds up its argument.
struct Sum;

impl Semiring for Sum {
    type Weight = i64;
    type Value = i64;
    type Output = i64;

    fn zero(&self) -> i64 {
        0
    }
    fn one(&self) -> i64 {
        1
    }
    fn add(&self, a: &i64, b: &i64) -> i64 {
        a + b
    }
    fn multiply(&self, a: &i64, b: &i64) -> i64 {
        a * b
    }
    fn lift(&self, weight: i64) -> Result<i64, String> {
        Ok(weight)
    }
    fn finish(&self, value: &i64) -> i64 {
        *value
    }
}

fn always_42(name: &str) -> ScalarUDF {
    let answer = Arc::new(|_: &[ColumnarValue]| Ok(ScalarValue::from(42_i64).into()));
    create_udf(name, vec![DataType::Int64], DataType::Int64, Volatility::Immutable, answer)
}

async fn run(session: &SessionContext, sql: &str) -> Vec<String> {
    lines(&session.sql(sql).await.unwrap().collect().await.unwrap())
}

#[test]
fn a_semiring_can_take_the_name_of_one_of_our_functions_but_only_once() {
    let database = Database::new().unwrap();
    for name in ["year", "sign", "product", "mode", "count_if", "arg_min"] {
        database.register_semiring(name, Sum).unwrap();
        assert_eq!(rows(&database, &format!("SELECT {name}(value) FROM range(5)")), ["10"]);
        assert!(database.register_semiring(name, Sum).is_err());
    }
    assert!(database.register_semiring("sum", Sum).is_err());
    assert!(database.register_semiring("abs", Sum).is_err());
    // The body of `decade` calls our `year`, and not the semiring.
    assert_eq!(rows(&database, "SELECT decade(DATE '2024-01-01')"), ["202"]);
}

#[tokio::test]
async fn a_session_keeps_the_functions_registered_before_and_after_ours() {
    let session = SessionContext::new();
    session.register_udf(always_42("year"));
    session.register_udf(always_42("mode"));
    session.register_udaf(semiring_function("len", Sum));
    install(&session);
    session.register_udf(always_42("month"));
    session.register_udf(always_42("first"));
    session.register_udaf(semiring_function("variance", Sum));

    assert_eq!(run(&session, "SELECT year(1), mode(1), month(1), first(1)").await, ["42|42|42|42"]);
    let sql = "SELECT len(value), variance(value), count_if(value > 1), day(DATE '2024-03-15') FROM range(5)";
    assert_eq!(run(&session, sql).await, ["10|10|3|15"]);
}
