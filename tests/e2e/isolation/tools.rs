//! `--tool` shows a toolchain from outside `/usr`, and nothing else of the user's.

use serde_json::json;

use super::users::{LANDLOCK, STRICT, User, generic};
use crate::project::{Project, Ran};

/// Installs, below the home, a program that prints what lies in its installation's `lib`.
fn install(user: &User, prefix: &str, name: &str, version: &str) {
    let script = "#!/bin/sh\ncat \"$(dirname \"$(readlink -f \"$0\")\")/../lib/version\"";
    user.project.write(format!("../home/{prefix}/bin/{name}"), script);
    user.project.write(format!("../home/{prefix}/lib/version"), version);
    user.project.shell(&format!("chmod +x ~/{prefix}/bin/*; sleep 0.02"));
}

/// Builds a script. The user and the action both have this directory of the home on `PATH`.
fn build(user: &User, directory: &str, script: &str, flags: &[&str]) -> Ran {
    let path = format!("{}/{directory}:/usr/bin:/bin", user.outside("home"));
    let mut target = generic(&script.replace('~', &user.outside("home")), json!([]));
    target["env"]["value"] = path.clone().into();
    user.project.write("TARGETS", json!({"": target}).to_string());
    let mut command = user.command(&user.belljar);
    for name in ["RUSTUP_HOME", "RUSTUP_TOOLCHAIN", "PYENV_VERSION"] {
        command.env_remove(name);
    }
    user.project.run(command.env("PATH", path).args(["build", "-p"]).args(flags))
}

#[test]
fn an_installation_is_shown_without_its_credentials() {
    let prefix = ".nvm/versions/node/v22.0.0";
    let user = User::current(Project::new(&[]));
    user.project.write(format!("../home/{prefix}/etc/npmrc"), "secret");
    user.project.write(format!("../home/{prefix}/etc/other"), "+");
    install(&user, prefix, "mynode", "22");
    let (bin, script) = (
        format!("{prefix}/bin"),
        format!("mynode >out; cat ~/{prefix}/etc/other ~/{prefix}/etc/npmrc >>out || true"),
    );
    for level in [STRICT, LANDLOCK] {
        build(&user, &bin, &script, &[level]).exits(1).logs("`--tool mynode` would supply it");
        build(&user, &bin, &script, &[level, "--tool", "mynode"]).succeeds().prints("22+");
    }
    let settings = json!({"version": 1, "tools": ["mynode"]});
    user.project.write("../home/.config/belljar/settings.json", settings.to_string());
    build(&user, &bin, &script, &[]).succeeds().prints("22+").logs("1 cache hits");
    build(&user, "elsewhere", &script, &[])
        .exits(1)
        .logs("settings.json:")
        .logs("not on your PATH");
}

#[test]
fn of_a_shared_prefix_only_the_program_is_shown() {
    for prefix in [".local", "."] {
        let user = User::current(Project::new(&[]));
        install(&user, prefix, "mine", "secret");
        let script = format!("test -x ~/{prefix}/bin/mine; mine >out || printf hidden >out");
        build(&user, &format!("{prefix}/bin"), &script, &["--tool=mine"])
            .succeeds()
            .prints("hidden");
    }
}

#[test]
fn rustups_proxies_give_the_users_toolchain_whatever_the_project_asks_for() {
    let user = User::current(Project::new(&[
        ("rust-toolchain.toml", "[toolchain]\nchannel = \"nightly\""),
        ("../home/.rustup/settings.toml", "default_toolchain = \"stable\""),
        ("../home/.cargo/credentials.toml", "secret"),
    ]));
    install(&user, ".cargo", "rustup", "proxy");
    user.project.shell("cd ~/.cargo/bin; ln -s rustup cargo; ln rustup rustc");
    for name in ["cargo", "rustc"] {
        install(&user, ".rustup/toolchains/stable-host", name, "stable ");
        install(&user, ".rustup/toolchains/nightly-host", name, "nightly ");
    }
    let script = "(cargo; rustc; cat ~/.cargo/credentials.toml || true) >out";
    build(&user, ".cargo/bin", script, &[])
        .exits(1)
        .logs("`--tool cargo` would supply it as $TOP/home/.rustup");
    build(&user, ".cargo/bin", script, &["--tool=cargo"]).succeeds().prints("stable stable ");
    let mut shell = user.command("sh");
    shell.args(["-c", "echo rustc | \"$0\" shell //:"]).arg(&user.belljar);
    user.project.run(&mut shell).succeeds().prints("stable ");

    user.project.write("../home/.rustup/settings.toml", "default_toolchain = \"nightly-host\"");
    build(&user, ".cargo/bin", script, &["--tool=cargo"]).succeeds().prints("nightly nightly ");
    let ran = build(&user, ".cargo/bin", script, &["--tool=cargo", LANDLOCK]).exits(1);
    ran.logs("PATH must name $TOP/home/.rustup/toolchains/nightly-host/bin");
}

#[test]
fn pyenvs_shims_give_the_users_version_whatever_the_project_asks_for() {
    let user = User::current(Project::new(&[
        (".python-version", "3.9.1"),
        ("../home/.pyenv/version", "3.12\n"),
        ("../home/.pyenv/shims/mypython", "#!/bin/false"),
    ]));
    for version in ["3.9.1", "3.12.2", "3.12.10", "3.120.0"] {
        install(&user, &format!(".pyenv/versions/{version}"), "mypython", version);
    }
    build(&user, ".pyenv/shims", "mypython >out", &["--tool=mypython"])
        .succeeds()
        .prints("3.12.10");
}

#[test]
fn a_tool_that_the_project_supplies_is_refused() {
    let user = User::current(Project::new(&[("../home/private/key", "secret")]));
    user.project.shell("mkdir bin; ln -s ../../home/private/key bin/helper");
    build(&user, "../work/bin", ":", &["--tool=helper"]).exits(1).logs("belongs to the project");
    user.project.shell("mkdir ~/bin; ln -s $PWD/bin/helper ~/bin");
    build(&user, "bin", ":", &["--tool=helper"])
        .exits(1)
        .logs("work/bin/helper belongs to the project");
}

#[test]
fn the_real_cargo_builds_a_crate() {
    let manifest = "[package]\nname = \"a\"\nedition = \"2021\"";
    let source = "fn main() { print!(\"rust\") }";
    let user = User::current(Project::new(&[("Cargo.toml", manifest), ("src/main.rs", source)]));
    let mut target = generic("cargo run -q --offline >out", json!(["Cargo.toml", "src/main.rs"]));
    target["env"]["value"] = std::env::var("PATH").unwrap().into();
    user.project.write("TARGETS", json!({"": target}).to_string());
    for hits in ["0 cache hits", "1 cache hits"] {
        let mut command = user.command(&user.belljar);
        let usual = std::env::home_dir().unwrap().join(".rustup");
        command.env("RUSTUP_HOME", std::env::var_os("RUSTUP_HOME").unwrap_or(usual.into()));
        command.env("PATH", std::env::var("PATH").unwrap());
        user.project
            .run(command.args(["build", "-p", "--tool=cargo"]))
            .succeeds()
            .prints("rust")
            .logs(hits);
    }
}
