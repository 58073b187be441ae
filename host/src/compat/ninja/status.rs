//! Shows a build as Ninja does: steps and their output on stdout, and messages on stderr.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::time::Instant;

use anyhow::{Result, bail};
use belljar_base::text::{harmless, printable};
use belljar_driver::ninja::{StepReport, StepStatus};
use belljar_history::{Consequences, RerunReport};
use belljar_report::{Diagnostic, Level, Log};
use parking_lot::Mutex;

use super::arguments::Arguments;
use crate::ui::console::{tag, wants_colour};
use crate::ui::why::describe;

/// The current rate is that of this many steps.
const RECENT_STEPS: usize = 8;

pub struct NinjaStatus {
    /// This is the value of `NINJA_STATUS`.
    format: String,
    is_verbose: bool,
    is_quiet: bool,
    explains: bool,
    /// Whether each status line takes the place of the one before.
    overwrites: bool,
    keeps_colour: bool,
    began: Instant,
    state: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    finished: usize,
    running: usize,
    failed: usize,
    recent: VecDeque<Instant>,
    /// Whether the cursor is at the end of a status line.
    is_line_open: bool,
}

impl NinjaStatus {
    pub fn new(arguments: &Arguments) -> Self {
        let is_terminal =
            io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|it| it != "dumb");
        Self {
            format: std::env::var("NINJA_STATUS").unwrap_or("[%f/%t] ".into()),
            is_verbose: arguments.is_verbose,
            is_quiet: arguments.is_quiet,
            explains: arguments.explains,
            overwrites: is_terminal && !arguments.is_verbose,
            keeps_colour: is_terminal
                || std::env::var_os("CLICOLOR_FORCE").is_some_and(|it| it != "0"),
            began: Instant::now(),
            state: Mutex::default(),
        }
    }

    pub fn check_format(&self) -> Result<()> {
        self.prefix(&Counts::default()).map(drop)
    }

    /// Returns how many steps have been shown, and how many of them have failed.
    pub fn counts(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.finished, state.failed)
    }

    /// Prints a line of the program's own to stdout.
    pub fn say(&self, text: &str) {
        print_below(&mut self.state.lock(), format!("ninja: {text}\n").as_bytes());
    }

    pub fn close_line(&self) {
        print_below(&mut self.state.lock(), b"");
    }

    fn show(&self, state: &mut Counts, step: &StepReport, remark: &str) {
        let text = if self.is_verbose { step.command } else { step.description };
        let prefix = self.prefix(state).unwrap_or_default();
        // Not even `--quiet` hides that a step is not confined.
        if self.is_quiet && remark.is_empty() {
        } else if self.overwrites && remark.is_empty() {
            let size = rustix::termios::tcgetwinsize(io::stdout()).ok();
            let width = size.map_or(0, |size| usize::from(size.ws_col));
            let text = elided(&printable(text), width.checked_sub(prefix.chars().count()));
            print(format!("\r{prefix}{text}\x1b[K").as_bytes());
            state.is_line_open = true;
        } else {
            print_below(state, format!("{prefix}{}{remark}\n", harmless(text)).as_bytes());
        }
    }

    fn count(state: &mut Counts) {
        state.finished += 1;
        state.running = state.running.saturating_sub(1);
        state.recent.push_front(Instant::now());
        state.recent.truncate(RECENT_STEPS);
    }

    fn prefix(&self, state: &Counts) -> Result<String> {
        let Counts { total, finished, running, ref recent, .. } = *state;
        let rate = |steps: usize, since: Option<&Instant>| match since.filter(|_| steps > 0) {
            Some(since) => format!("{:.1}", steps as f64 / since.elapsed().as_secs_f64()),
            None => "?".into(),
        };
        let (mut text, mut rest) = (String::new(), self.format.chars());
        while let Some(character) = rest.next() {
            if character != '%' {
                text.push(character);
                continue;
            }
            text += &match rest.next().unwrap_or('\0') {
                '%' => "%".into(),
                's' => (finished + running).to_string(),
                't' => total.to_string(),
                'r' => running.to_string(),
                'u' => total.saturating_sub(finished + running).to_string(),
                'f' => finished.to_string(),
                'p' => format!("{:3}%", 100 * finished / total.max(1)),
                'o' => rate(finished, Some(&self.began)),
                'c' => rate(recent.len().saturating_sub(1), recent.back()),
                'e' => format!("{:.3}", self.began.elapsed().as_secs_f64()),
                other => {
                    bail!("unknown placeholder '%{}' in $NINJA_STATUS", other.escape_default())
                }
            };
        }
        Ok(text)
    }
}

impl StepStatus for NinjaStatus {
    fn expect(&self, steps: usize) {
        let mut state = self.state.lock();
        (state.total, state.running) = (state.finished + steps, 0);
    }

    fn skip(&self) {
        self.state.lock().total -= 1;
    }

    fn progress(&self, step: &StepReport, running: usize) {
        let mut state = self.state.lock();
        state.running = running;
        if self.overwrites {
            self.show(&mut state, step, "");
        }
    }

    fn finish(&self, step: &StepReport) {
        let state = &mut *self.state.lock();
        Self::count(state);
        self.show(state, step, "");
        if step.has_failed {
            show_failure(state, step, self.keeps_colour);
        }
        if !step.output.is_empty() {
            // What a confined step prints may colour the terminal, but not command it.
            let output = String::from_utf8_lossy(&step.output);
            let output = if self.keeps_colour {
                harmless(&output)
            } else {
                harmless(&without_colour(&output))
            };
            print_below(state, output.as_bytes());
            state.is_line_open = !output.ends_with('\n');
        }
        for hint in &step.hints {
            print_below(state, format!("ninja: note: {}\n", harmless(hint)).as_bytes());
        }
    }

    fn explain(&self, report: &RerunReport) {
        if !self.explains {
            return;
        }
        self.close_line();
        for Consequences { cause, actions } in report.consequences(|_| true) {
            let cause = describe(cause, usize::MAX);
            for step in actions.iter().map(|it| it.target.trim_start_matches("//:")) {
                let line = printable(&format!("ninja explain: {step} is dirty: {cause}"));
                _ = writeln!(io::stderr(), "{line}");
            }
        }
    }

    fn start_unconfined(&self, step: &StepReport) {
        let state = &mut *self.state.lock();
        Self::count(state);
        self.show(state, step, " (unconfined)");
    }

    fn fail_unconfined(&self, step: &StepReport) {
        show_failure(&mut self.state.lock(), step, self.keeps_colour);
    }
}

impl Log for NinjaStatus {
    fn message(&self, level: Level, text: &str) {
        let tag = match level {
            Level::Error => tag("error", level, wants_colour()),
            Level::Warning => tag("warning", level, wants_colour()),
            _ => return,
        };
        let state = &mut *self.state.lock();
        print_below(state, b"");
        _ = io::stderr().write_all(format!("ninja: {tag} {}\n", harmless(text)).as_bytes());
    }

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        self.message(level, &diagnostic.render(wants_colour()));
    }
}

fn show_failure(state: &mut Counts, step: &StepReport, has_colour: bool) {
    state.failed += 1;
    let tag = if has_colour { "\x1b[31mFAILED: \x1b[0m" } else { "FAILED: " };
    let text = harmless(&format!("{} \n{}", step.outputs.join(" "), step.command));
    print_below(state, format!("{tag}{text}\n").as_bytes());
}

fn print_below(state: &mut Counts, text: &[u8]) {
    let start: &[u8] = if std::mem::take(&mut state.is_line_open) { b"\n" } else { b"" };
    print(&[start, text].concat());
}

/// A reader that has gone stops no build.
fn print(text: &[u8]) {
    let mut out = io::stdout().lock();
    _ = out.write_all(text).and_then(|()| out.flush());
}

/// Cuts the middle out of a text that is wider than `width`.
fn elided(text: &str, width: Option<usize>) -> String {
    let characters: Vec<_> = text.chars().collect();
    let Some(width) = width.filter(|width| characters.len() > *width) else { return text.into() };
    let half = width.saturating_sub(3) / 2;
    let (head, tail) = (&characters[..half], &characters[characters.len() - half..]);
    format!("{}...{}", String::from_iter(head), String::from_iter(tail))
}

/// Removes each control sequence, which runs from `ESC [` to a letter.
fn without_colour(text: &str) -> String {
    let mut parts = text.split("\x1b[");
    let first = parts.next().unwrap_or_default();
    let after =
        parts.filter_map(|part| Some(part.split_once(|it: char| it.is_ascii_alphabetic())?.1));
    [first].into_iter().chain(after).collect()
}
