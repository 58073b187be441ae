//! `doctor`: says what each sandbox level gives here.

use std::path::Path;

use anyhow::{Context as _, Result};
use belljar_driver::examine_sandbox;
use belljar_executor::SandboxLevel::{Landlock, Off, Strict};

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::store::StoreOptions;
use crate::output::print;

const APPARMOR_PROFILE: &str = include_str!("../../../packaging/apparmor/belljar");
const USUAL_PLACES: &str = "/usr/{,local/}bin/belljar";

const STRICT: &str = "\
An action sees its inputs and the system's tools. It cannot reach the host's other files,
network, sockets or processes. Its directory, user and host name are the same everywhere.";

const LANDLOCK: &str = "\
An action can open only its inputs and the system's tools, and has no network.
It can learn what other files and processes there are. Its directory, user and host
name differ from one machine to the next.";

const OFF: &str = "\
An action sees the host, as under justbuild. Only its inputs are copies, and its processes
end with it. A changed compiler does not make anything run again.";

const GETTING_STRICT: &str = "\
To get strict:
  In Docker, start the container with
    --security-opt seccomp=unconfined --security-opt apparmor=unconfined \\
    --security-opt systempaths=unconfined
  On Ubuntu 24.04 and later, install belljar's AppArmor profile:
    belljar doctor --apparmor-profile | sudo tee /etc/apparmor.d/belljar
    sudo apparmor_parser -r /etc/apparmor.d/belljar
  Elsewhere, see that neither of these is 0:
    sysctl user.max_user_namespaces kernel.unprivileged_userns_clone
";

#[derive(clap::Args)]
pub struct DoctorCommand {
    /// Only print an AppArmor profile that lets this program have the strict sandbox
    #[arg(long)]
    apparmor_profile: bool,

    #[command(flatten)]
    store: StoreOptions,
}

impl DoctorCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        if self.apparmor_profile {
            let program = std::env::current_exe().map_err(Into::into);
            return print(program.and_then(|it| apparmor_profile(&it))?);
        }
        let store = self.store.open()?;
        let levels = [(Strict, STRICT), (Landlock, LANDLOCK), (Off, OFF)];
        let mut works = Vec::new();
        for (level, promise) in levels {
            let examined = examine_sandbox(level, store.clone(), console.clone());
            works.push(examined.is_ok());
            let (verdict, details) = match examined {
                Ok(caveats) => ("works", [promise, &caveats.join("\n")].join("\n")),
                Err(error) => ("does not work", format!("{error:#}")),
            };
            let details = details.trim_end().replace('\n', "\n  ");
            print(format!("{}: {verdict}\n  {details}\n\n", level.name()))?;
        }
        match works[..] {
            [true, ..] => print("By default, builds use strict.\n"),
            [_, true, ..] => print(format!("By default, builds use landlock.\n\n{GETTING_STRICT}")),
            _ => print(format!("By default, builds refuse to run actions.\n\n{GETTING_STRICT}"))
                .and(Err(Failure::NoSandbox)),
        }
    }
}

fn apparmor_profile(program: &Path) -> Result<String> {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+ ".contains(c);
    let path = program.to_str().filter(|path| path.chars().all(is_plain)).with_context(|| {
        format!("AppArmor would read {program:?} as a pattern; install belljar at a plainer path")
    })?;
    Ok(APPARMOR_PROFILE.replace(USUAL_PLACES, path))
}
