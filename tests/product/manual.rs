//! The SQL in the manual runs, and does what it says.

use nonesuch::{Cost, Database, Script};

use crate::{CATALOG, rows};

#[test]
fn every_recipe_is_near_linear_and_gives_the_rows_of_the_nested_loop() {
    let blocks = include_str!("../../docs/recipes.md").split("```sql").skip(1);
    let script: String = blocks.filter_map(|block| block.split("```").next()).collect();
    let (database, mut queries) = (Database::open(CATALOG).unwrap(), 0);
    for (_, sql) in Script::new(&script).statements() {
        if !sql.trim_start().starts_with("SELECT") {
            database.execute(sql).unwrap();
            continue;
        }
        let verdict = database.verdict(sql, &[]).unwrap();
        assert!(matches!(verdict.cost(), Cost::Linear | Cost::Widened), "{verdict}\n{sql}");
        let [looped, ours] = ["nested_loop", "auto"].map(|engine| {
            database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
            let mut lines = rows(&database, sql);
            lines.sort();
            lines
        });
        assert!(
            !ours.is_empty() && (ours == looped || sql.contains("random()") && ours.len() == looped.len()),
            "{sql}"
        );
        queries += 1;
    }
    assert!(queries >= 10);
}
