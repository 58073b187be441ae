//! Puts the user's own paths into a compiler's messages, so that an editor can jump to them.

use belljar_graph::{ActionIndex, Graph};
use belljar_roots::Repositories;

use super::inputs;

/// Compilers put one of these between the start of a line and a place.
const OPENINGS: [&str; 4] = ["In file included from ", "from ", "--> ", ""];

/// Rewrites what an action wrote. Only places at the start of a line change, so that the source
/// lines that a compiler quotes stay as they are.
pub fn with_own_paths(
    output: &str,
    graph: &Graph,
    action: ActionIndex,
    repositories: &Repositories,
) -> String {
    let action = graph.action(action);
    let own = |used: &str| {
        let artifact = inputs::find(graph, &action.inputs, &inputs::resolve(action, used)?)?;
        inputs::source(graph, repositories, artifact).map(|(root, path)| root.name_of(path))
    };
    output.split_inclusive('\n').map(|line| rewrite(line, own).unwrap_or(line.into())).collect()
}

fn rewrite(line: &str, own: impl Fn(&str) -> Option<String>) -> Option<String> {
    let text = without_colour(line.trim_start());
    OPENINGS.iter().find_map(|opening| {
        let place = without_colour(text.strip_prefix(opening)?);
        let (used, rest) = place.split_once(':')?;
        Some(format!("{}{}:{rest}", &line[..line.len() - place.len()], own(used)?))
    })
}

/// Returns what follows the terminal's codes at the start of `text`.
fn without_colour(mut text: &str) -> &str {
    while let Some(code) = text.strip_prefix("\x1b[") {
        let end = code.trim_start_matches(|it: char| it.is_ascii_digit() || it == ';');
        let Some(rest) = end.strip_prefix(['m', 'K']) else { break };
        text = rest;
    }
    text
}
