//! `version`.

use serde_json::json;

use crate::exit::Outcome;
use crate::output;
use crate::persona::Persona;

/// The release of justbuild whose projects, flags and ids belljar takes.
const JUSTBUILD_VERSION: [u32; 3] = [1, 6, 5];

/// Scripts ask `just version` which features there are, so under that name the answer is justbuild's.
pub fn print(persona: Persona) -> Outcome {
    let own = env!("CARGO_PKG_VERSION");
    let mut version = if persona == Persona::Belljar {
        let numbers: Vec<u32> = own.split('.').filter_map(|number| number.parse().ok()).collect();
        json!({"version": numbers, "suffix": "", "justbuild": JUSTBUILD_VERSION})
    } else {
        json!({"version": JUSTBUILD_VERSION, "suffix": format!("+belljar-{own}")})
    };
    version["SOURCE_DATE_EPOCH"] =
        json!(option_env!("SOURCE_DATE_EPOCH").and_then(|epoch| epoch.parse::<u64>().ok()));
    output::print_json(&version)
}
