//! The options that say where the log goes, and how much of it.

use std::path::PathBuf;

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Logging")]
pub struct LogOptions {
    /// Also log to this file, with times; may be given several times
    #[arg(short = 'f', long, global = true, value_name = "PATH")]
    pub log_file: Vec<PathBuf>,

    /// How much to log, from 0 (errors only) to 6 [default: 3]
    #[arg(long, global = true, value_name = "NUM")]
    pub log_limit: Option<u32>,

    /// Log no more than this to stderr
    #[arg(long, global = true, value_name = "NUM")]
    pub restrict_stderr_log_limit: Option<u32>,

    /// Use no colour and no live display, even on a terminal
    #[arg(long, global = true)]
    pub plain_log: bool,

    /// Append to the log files instead of replacing them
    #[arg(long, global = true)]
    pub log_append: bool,
}
