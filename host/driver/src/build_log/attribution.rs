//! Says what an action or an overlay is, and which targets asked for it.

use belljar_base::json::configured_target;
use belljar_base::text::shortened;
use belljar_build::OverlayConflict;
use belljar_graph::{Action, ActionIndex, Graph, Origin, OverlayIndex, Setting, string_map};
use belljar_report::Diagnostic;
use belljar_store::Object;
use serde_json::json;

use super::EXCERPT_BYTES;
use crate::command::COMMAND_LABEL;

const ORIGINS_SHOWN: usize = 5;

/// Whether the action is the user's own command, whose output is shown as it comes.
pub fn is_echoed(action: &Action) -> bool {
    action.setting.checkout_date().is_some()
}

/// Names an action by the first target that asked for it, or else by its id.
pub fn name(graph: &Graph, action: ActionIndex) -> String {
    if is_echoed(graph.action(action)) {
        return COMMAND_LABEL.into();
    }
    if let Some(step) = graph.action(action).setting.step() {
        return format!("the step for '{step}'");
    }
    let request = requests(graph, action).next();
    request.map_or_else(|| graph.action_id(action).to_string(), |(_, request)| request)
}

pub fn explain_conflict(
    graph: &Graph,
    overlay: OverlayIndex,
    trees: &[Object],
    OverlayConflict { path, first, second }: &OverlayConflict,
) -> Diagnostic {
    let [first, second] =
        [first, second].map(|(hash, kind)| format!("[{hash}::{}]", kind.letter()));
    let trees: String = trees.iter().map(|tree| format!("\n{tree}")).collect();
    let error = Diagnostic::new(format!("the trees of a disjoint overlay conflict at {path:?}"))
        .note(format!("one has {first}, another {second}"));
    let requests = numbered(graph, |it| it.overlays.iter().position(|other| *other == overlay));
    requested(error, requests).note(format!("overlay {} of{trees}", graph.overlay_id(overlay)))
}

pub fn about_action(graph: &Graph, action: ActionIndex, cause: String) -> Diagnostic {
    if is_echoed(graph.action(action)) {
        return Diagnostic::new(cause).help("`belljar shell` opens its sandbox");
    }
    if let Setting::BuildDirectory { .. } = graph.action(action).setting {
        let place = requests(graph, action).next();
        return Diagnostic::new(cause)
            .label(place.and_then(|(origin, _)| origin.definition.clone()), "")
            .note(format!("command {}", command(graph, action)))
            .help("`belljar shell` with the same --ninja opens its sandbox");
    }
    requested(Diagnostic::new(cause), requests(graph, action))
        .note(format!("command {}", command(graph, action)))
        .help(format!(
            "`belljar shell` opens its sandbox; its inputs can be installed with --request-action-input {}",
            graph.action_id(action)
        ))
}

/// Adds the targets that declared something, and points at the first.
pub fn requested<'a>(
    error: Diagnostic,
    requests: impl Iterator<Item = (&'a Origin, String)>,
) -> Diagnostic {
    requests.fold(error, |error, (origin, request)| {
        let place = origin.definition.clone().filter(|_| error.labels.is_empty());
        error.label(place, "").note(format!("requested by {request}"))
    })
}

/// Lists the first few targets that declared an action, each as `[target,configuration]#number`.
pub fn requests(graph: &Graph, action: ActionIndex) -> impl Iterator<Item = (&Origin, String)> {
    numbered(graph, move |origin| origin.actions.iter().position(|it| *it == action))
}

fn numbered(
    graph: &Graph,
    number_in: impl Fn(&Origin) -> Option<usize>,
) -> impl Iterator<Item = (&Origin, String)> {
    let describe = move |origin| {
        let number = number_in(origin)?;
        let target = configured_target(&origin.target, &origin.configuration);
        Some((origin, format!("{target}#{number}")))
    };
    graph.origins().iter().filter_map(describe).take(ORIGINS_SHOWN)
}

pub fn command(graph: &Graph, action: ActionIndex) -> String {
    let action = graph.action(action);
    if let (Setting::BuildDirectory { .. }, Some(script)) = (&action.setting, action.command.last())
    {
        return shortened(script, EXCERPT_BYTES as usize).into();
    }
    let mut words = json!(action.command).to_string();
    if words.len() > EXCERPT_BYTES as usize {
        words.replace_range(words.floor_char_boundary(EXCERPT_BYTES as usize).., "...");
    }
    format!("{words} in environment {}", string_map(&action.environment))
}
