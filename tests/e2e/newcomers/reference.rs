//! `generate reference`, and the page of the manual that it makes.

use expect_test::expect_file;

use crate::project::{Project, checkout};

/// To bring the page up to date: `UPDATE_EXPECT=1 cargo test --workspace --test e2e reference`.
#[test]
fn the_reference_of_commands_is_up_to_date() {
    let page = Project::new(&[]).belljar(&["generate", "reference"]).succeeds().stdout;
    expect_file![checkout().join("docs/commands.md")].assert_eq(&page);
}

#[test]
fn the_reference_has_each_option_of_the_help_and_a_shared_one_once() {
    let project = Project::new(&[]);
    let page = project.belljar(&["generate", "reference"]).succeeds().stdout;
    for words in
        [&["audit", "-h"][..], &["test", "-h"], &["repos", "add", "-h"], &["execute", "-h"]]
    {
        let help = project.belljar(words).succeeds().stdout;
        let lines = help.lines().filter(|it| it.starts_with("  -") || it.starts_with("      --"));
        let options: Vec<_> = lines.filter_map(|it| it.trim().split("  ").next()).collect();
        assert!(options.len() > 10, "{help}");
        for option in options.into_iter().filter(|it| *it != "-h, --help") {
            assert!(page.contains(&format!("| `{option}` |")), "{option}");
        }
    }
    assert_eq!(page.matches("| `--distdir <PATH>` | Look for archives here before").count(), 1);
}
