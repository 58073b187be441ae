//! Computes the ids of actions, trees and overlays. They are justbuild's, bit for bit.

use sha2::{Digest, Sha256};

use crate::{Action, Artifact, DefinitionId, Graph, LayerIndex, Overlay};

pub fn of_artifact(graph: &Graph, artifact: &Artifact) -> DefinitionId {
    of_json("@", &graph.describe(artifact))
}

pub fn of_tree(graph: &Graph, content: &[LayerIndex]) -> DefinitionId {
    of_json("TREE:", &graph.describe_stage(content))
}

pub fn of_overlay(graph: &Graph, overlay: &Overlay) -> DefinitionId {
    of_json("TREE_OVERLAY:", &graph.describe_overlay(overlay))
}

pub fn of_action(graph: &Graph, action: &Action) -> DefinitionId {
    let inputs = graph.flatten(&action.inputs).into_iter();
    let inputs = inputs
        .map(|(path, artifact)| (graph.paths[path.index()], graph.artifacts[artifact.index()]));
    let mut hasher = Sha256::new_with_prefix("ACTION:")
        .chain_update(of_strings(&action.output_files).0)
        .chain_update(of_strings(&action.output_directories).0)
        .chain_update(of_strings(&action.command).0)
        .chain_update(of_strings([&action.cwd]).0)
        .chain_update(of_string_map(&action.environment).0)
        .chain_update(of_strings(&action.may_fail).0)
        .chain_update(if action.no_cache { "N" } else { "Y" })
        .chain_update(format!("{:>24}", hex_float(action.timeout_scale)))
        .chain_update(of_string_map(&action.execution_properties).0)
        .chain_update(of_map(inputs).0);
    if let Some(setting) = action.setting.encoded() {
        hasher.update(of_strings(&setting).0);
    }
    DefinitionId(hasher.finalize().into())
}

fn of_json(prefix: &str, value: &impl serde::Serialize) -> DefinitionId {
    let mut text = Vec::with_capacity(256);
    text.extend_from_slice(prefix.as_bytes());
    serde_json::to_writer(&mut text, value).expect("descriptions have only string keys");
    DefinitionId::of(text)
}

fn of_strings<'a>(strings: impl IntoIterator<Item = &'a String>) -> DefinitionId {
    let hasher = strings
        .into_iter()
        .fold(Sha256::new(), |hasher, string| hasher.chain_update(DefinitionId::of(string).0));
    DefinitionId(hasher.finalize().into())
}

fn of_string_map(entries: &[(String, String)]) -> DefinitionId {
    of_map(entries.iter().map(|(key, value)| (DefinitionId::of(key), of_json("", value))))
}

fn of_map(entries: impl ExactSizeIterator<Item = (DefinitionId, DefinitionId)>) -> DefinitionId {
    // One long update lets the hash work through whole blocks in place.
    let mut bytes = Vec::with_capacity(1 + 64 * entries.len());
    bytes.push(b'{');
    for (key, value) in entries {
        bytes.extend_from_slice(&key.0);
        bytes.extend_from_slice(&value.0);
    }
    DefinitionId::of(bytes)
}

/// Formats `number` as C's `printf("%+a")` does, except that zero has the exponent of the subnormal
/// numbers.
fn hex_float(number: f64) -> String {
    let sign = if number.is_sign_negative() { '-' } else { '+' };
    let (biased, fraction) =
        ((number.to_bits() >> 52 & 0x7ff) as i32, number.to_bits() & ((1 << 52) - 1));
    let (lead, exponent) = match (biased, fraction) {
        (0x7ff, 0) => return format!("{sign}inf"),
        (0x7ff, _) => return format!("{sign}nan"),
        (0, _) => (0, -1022),
        _ => (1, biased - 1023),
    };
    let fraction = format!(".{fraction:013x}");
    format!("{sign}0x{lead}{}p{exponent:+}", fraction.trim_end_matches('0').trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    #[test]
    fn hex_floats_are_justbuild_s() {
        let written = [1.0, 2.5, 0.1, 0.0, -3.0, 5e-324].map(super::hex_float);
        let expected = ["+0x1p+0", "+0x1.4p+1", "+0x1.999999999999ap-4", "+0x0p-1022", "-0x1.8p+1"];
        assert_eq!(written[..5], expected);
        assert_eq!(written[5], "+0x0.0000000000001p-1022");
    }
}
