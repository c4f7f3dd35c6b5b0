//! The output that the manual shows for EXPLAIN is what the program prints.

use nonesuch::Database;

use crate::{CATALOG, rows};

/// Returns the contents of each fenced block of `page` in the given `language`.
fn fenced<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn the_manual_shows_real_output() {
    let page = include_str!("../../docs/explain.md");
    let (queries, outputs) = (fenced(page, "sql"), fenced(page, "text"));
    assert!(!queries.is_empty() && queries.len() == outputs.len());

    let database = Database::open(CATALOG).unwrap();
    for (sql, shown) in queries.into_iter().zip(outputs) {
        let printed = rows(&database, sql).join("\n") + "\n";
        // A line with only an ellipsis stands for lines that the manual leaves out.
        for excerpt in shown.split("…\n") {
            assert!(printed.contains(excerpt), "{sql}\nprints\n{printed}\nand not\n{excerpt}");
        }
    }
}
