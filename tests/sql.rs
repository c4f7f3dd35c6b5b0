//! One test for each script in `sql_tests/`, run by `nonesuch test` and compared by insta.

use std::path::{Path, PathBuf};
use std::process::Command;

use libtest_mimic::{Arguments, Trial};

fn trial(script: PathBuf) -> Trial {
    let name = script.file_stem().unwrap().to_string_lossy().into_owned();
    let topic = script.parent().unwrap().file_name().unwrap().to_string_lossy().into_owned();
    Trial::test(format!("{topic}/{name}"), move || {
        let run = Command::new(env!("CARGO_BIN_EXE_nonesuch")).args(["test", "--print"]).arg(&script).output()?;
        assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
        let transcript = String::from_utf8(run.stdout)?;
        insta::with_settings!({ snapshot_path => script.parent().unwrap(), prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(name, transcript);
        });
        Ok(())
    })
}

fn scripts(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| scripts(entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|extension| extension == "sql").then_some(path)),
    }
}

fn main() {
    let trials = scripts(Path::new(env!("CARGO_MANIFEST_DIR")).join("sql_tests")).into_iter().map(trial).collect();
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
