//! What a release has stored must open in every later one. These samples never change.

use replug_tests::*;

const CODE: &str = "#[replug_sdk::command] fn get() -> i64 { 1 }";

/// Format 1 of a bundle that holds [`CODE`] as `p.rs`.
pub fn bundle_1() -> String {
    let header = r#"{"kind":"file","entry":"p.rs","digest":"0ae99b715f87b16bdd3307afb90b594d416b0fdc0b56e998bbce40ef8e53568c","files":[["p.rs",44]]}"#;
    format!("replug-bundle 1\n{header}\n{CODE}")
}

#[test]
fn data_directory_1() {
    let project = Project::with("p.rs", "broken");
    project.write("data/format", "1\n");
    let provenance = r#"{"source":"/srv/plugins","place":"p","origin":"plugins/"}"#;
    project.write("data/last-good/p", format!("{provenance}\n{}", bundle_1()));
    assert_eq!(project.start(&["--data-dir", "data"]).ask("p").ok(), 1);
}
