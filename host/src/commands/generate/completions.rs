//! Completion scripts: clap's for subcommands and options, and a function of ours for targets.

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Shell {
    Bash,
    Zsh,
    Fish,
}

/// How clap's function begins, for bash and for zsh.
const START: &str = "_belljar() {\n";

impl Shell {
    pub fn script(self, mut command: clap::Command) -> String {
        let (shell, targets) = match self {
            Self::Bash => (clap_complete::Shell::Bash, include_str!("targets.bash")),
            Self::Zsh => (clap_complete::Shell::Zsh, include_str!("targets.zsh")),
            Self::Fish => (clap_complete::Shell::Fish, include_str!("targets.fish")),
        };
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "belljar", &mut script);
        let script = String::from_utf8_lossy(&script);
        match self {
            Self::Bash | Self::Zsh => {
                let start = format!("{targets}\n{START}    _belljar_targets \"$@\" && return\n");
                script.replacen(START, &start, 1)
            }
            Self::Fish => format!("{script}\n{targets}"),
        }
    }
}
