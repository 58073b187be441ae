//! Starts a shell that has an action's command at hand, as its own arguments.
//!
//! Invariant: that takes no file in the sandbox, and adds to the environment only what
//! every shell does.

/// What a shell reads first. `env` finds the program as it did for the action, where a shell has
/// built-in commands and a search path of its own.
pub const PRELUDE: &str = "alias run='(exec /usr/bin/env -- \"$@\") </dev/null'\n";

/// For people, bash is preferred: it can edit a line, and has the command in its history.
pub fn command(action: &[String], is_interactive: bool) -> Vec<String> {
    let script = if is_interactive { interactive() } else { r#"exec /bin/sh -s -- "$@""#.into() };
    let words = ["/bin/sh", "-c", &script, "sh"].map(String::from);
    words.into_iter().chain(action.iter().cloned()).collect()
}

fn interactive() -> String {
    let is_plain =
        |name: &String| name.chars().all(|c| c.is_ascii_alphanumeric() || "-+._".contains(c));
    let terminal = std::env::var("TERM").ok().filter(is_plain).unwrap_or("dumb".into());
    // With `--posix`, bash starts as sh does: it reads `ENV`, and none of the host's settings.
    format!(
        r#"shell=/bin/sh; [ -x /bin/bash ] && shell='/bin/bash --posix'
ENV=/dev/fd/3 exec $shell -i -s -- "$@" 3<<'END'
exec 3<&-
unset ENV HISTFILE
PS1='sandbox:${{PWD##*/}}$ '
{PRELUDE}if [ -n "$BASH" ]; then
  set +o posix
  [ "$TERM" = dumb ] && TERM={terminal}
  history -s -- "$(printf '%q ' "$@")"
fi
END
"#
    )
}
