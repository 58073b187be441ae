//! Labels and the verbs of daily work: what each prints, and how it exits.

mod check;
mod debugging;
mod graph;
mod keep_going;
mod labels;
mod lua;
mod run;
mod test;

use expect_test::Expect;

use crate::project::Ran;

impl Ran {
    /// The exit code and both streams. Ids of objects and actions read `ID`.
    #[track_caller]
    pub fn shows(self, expected: Expect) {
        let sections = [("stdout", &self.stdout), ("stderr", &self.stderr)].into_iter();
        let sections = sections.filter(|(_, text)| !text.is_empty());
        let streams: String = sections.map(|(name, text)| format!("[{name}]\n{text}")).collect();
        // How often progress is reported depends on the machine's load.
        let lines = streams.split_inclusive('\n').filter(|line| !line.starts_with("PROG: "));
        let text: String = lines.map(without_ids).collect();
        expected.assert_eq(&format!("exit code {}\n{text}", self.code.unwrap()));
    }
}

fn without_ids(line: &str) -> String {
    let piece = |piece: &str| {
        let rest = piece.trim_start_matches(|it: char| it.is_ascii_hexdigit());
        if piece.len() - rest.len() >= 40 { format!("ID{rest}") } else { piece.to_owned() }
    };
    line.split_inclusive(|it: char| !it.is_ascii_hexdigit()).map(piece).collect()
}

/// Leaves out what only tells how far the work has come.
const QUIET: &str = "--log-limit=1";
