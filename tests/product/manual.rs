//! The examples in the manual run, print what the manual shows, and do what it says.

use std::path::Path;
use std::process::Command;

use nonesuch::{Cost, Database, Script};

use crate::{BINARY, CATALOG, rows};

/// A fenced block of a page.
struct Block<'a> {
    language: &'a str,
    text: &'a str,
}

fn blocks(page: &str) -> Vec<Block<'_>> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.split_once('\n')).map(|(language, text)| Block { language, text }).collect()
}

/// Runs `script` on a copy of the example catalog, in which it may write files, and returns what it prints.
fn output_of(script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    for file in Path::new(CATALOG).read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    let run = Command::new(BINARY).current_dir(&folder).args([".", "-c", script]).output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    String::from_utf8(run.stdout).unwrap()
}

/// Checks that `printed` is what the manual shows, where a line `…` stands for any lines.
#[track_caller]
fn assert_shows(shown: &str, printed: &str) {
    let mismatch = format!("the manual shows\n{shown}\nbut the program prints\n{printed}");
    let mut parts = shown.split("…\n");
    let mut rest = printed.trim_start().strip_prefix(parts.next().unwrap()).expect(&mismatch);
    for part in parts {
        rest = rest.split_once(part).expect(&mismatch).1;
    }
    assert!(shown.ends_with("…\n") || rest.trim().is_empty(), "{mismatch}");
}

/// Runs the `sql` blocks of `page` in one session, and compares the output of each with the `text` block after it.
fn check_page(page: &str) {
    const SEPARATOR: &str = "SELECT 'next example' AS separator;";
    let blocks = blocks(page);
    let mut script = String::new();
    let mut shown = Vec::new();
    for (index, block) in blocks.iter().enumerate().filter(|(_, block)| block.language == "sql") {
        script += &format!("{}{SEPARATOR}\n", block.text);
        shown.push(blocks.get(index + 1).filter(|next| next.language == "text").map_or("", |next| next.text));
    }

    let (output, separator) = (output_of(&script), output_of(SEPARATOR));
    let printed: Vec<_> = output.split(separator.trim()).collect();
    assert!(!shown.is_empty() && printed.len() == shown.len() + 1, "{output}");
    for (shown, printed) in shown.into_iter().zip(printed) {
        assert_shows(shown, printed);
    }
}

#[test]
fn the_pages_show_what_their_examples_print() {
    check_page(include_str!("../../docs/guide.md"));
    check_page(include_str!("../../docs/recipes.md"));
    check_page(include_str!("../../docs/explain.md"));
    check_page(include_str!("../../docs/types.md"));
}

#[test]
fn the_readme_shows_what_its_example_prints() {
    let blocks = blocks(include_str!("../../README.md"));
    let query = blocks[0].text.split('"').nth(1).unwrap();
    assert_shows(blocks[1].text, &output_of(query));
}

#[test]
fn every_recipe_is_near_linear_and_gives_the_rows_of_the_nested_loop() {
    let blocks = blocks(include_str!("../../docs/recipes.md"));
    let script: String = blocks.iter().filter(|block| block.language == "sql").map(|block| block.text).collect();
    let (database, mut queries) = (Database::open(CATALOG).unwrap(), 0);
    for (_, sql) in Script::new(&script).statements() {
        if !sql.trim_start().starts_with("SELECT") {
            database.execute(sql).unwrap();
            continue;
        }

        let verdict = database.verdict(sql, &[]).unwrap();
        let is_linear_on_keys = verdict.to_string().lines().next().unwrap().ends_with(" unique.");
        assert!(matches!(verdict.cost(), Cost::Linear | Cost::Widened) || is_linear_on_keys, "{verdict}\n{sql}");

        let [looped, ours] = ["nested_loop", "auto"].map(|engine| {
            database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
            let mut lines = rows(&database, sql);
            lines.sort();
            lines
        });
        assert!(!ours.is_empty(), "{sql}");
        if sql.contains("random()") {
            assert_eq!(ours.len(), looped.len(), "{sql}");
        } else {
            assert_eq!(ours, looped, "{sql}");
        }
        queries += 1;
    }
    assert!(queries >= 10);
}
