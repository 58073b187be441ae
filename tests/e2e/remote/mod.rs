//! Remote builds: on real servers, and through a proxy that watches or misbehaves.

pub mod access;
mod builds;
mod cache;
mod cache_faults;
mod faults;
mod proxy;
pub mod server;
mod traffic;

use serde_json::{Value, json};

use crate::project::{Project, Ran};

/// The flags for git's ids, and for the plain protocol.
const MODES: [&[&str]; 2] = [&[], &["--compatible"]];

/// A target that runs a script, and finds its tools on any server.
fn script(commands: &str, fields: Value) -> Value {
    let path = json!({"type": "singleton_map", "key": "PATH", "value": "/usr/bin:/bin"});
    let mut target = json!({"type": "generic", "cmds": ["set -e", commands], "env": path});
    target.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    target
}

/// Two actions, of which the second reads what the first makes.
fn chain() -> Project {
    let targets = json!({
        "": script("cat middle middle > last", json!({"deps": ["first"], "outs": ["last"]})),
        "first": script("rev source > middle", json!({"deps": ["source"], "outs": ["middle"]})),
    });
    Project::new(&[("TARGETS", &targets.to_string()), ("source", "tpecnoc\n")])
}

const LAST: &str = "concept\nconcept\n";

impl Project {
    /// Runs belljar with the endpoint at `address`.
    fn remotely(&self, address: &str, mode: &[&str], arguments: &[&str]) -> Ran {
        self.belljar(&[arguments, &["-r", address], mode].concat())
    }

    fn clear_store(&self) {
        self.shell("chmod -R u+w ../home; rm -rf ../home/.cache");
    }
}

/// Bytes that have no long stretch twice.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
