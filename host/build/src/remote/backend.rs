//! Decides which endpoint an action goes to, and with which properties.

use std::collections::BTreeMap;

use belljar_remote::client::Address;
use belljar_report::{Diagnostic, Field};
use serde_json::{Value, json};

pub type Properties = BTreeMap<String, String>;

/// A backend is all that the command line says about where actions run. The default is this
/// machine.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct RemoteBackend {
    pub address: Option<Address>,
    pub instance: String,
    /// An action's own properties take precedence over these.
    pub properties: Properties,
    /// An action goes to the first endpoint whose properties it has.
    pub dispatch: Vec<(Properties, Address)>,
}

impl RemoteBackend {
    /// Reads the list that `--endpoint-configuration` names.
    pub fn parse_dispatch(list: Field<'_>) -> Result<Vec<(Properties, Address)>, Diagnostic> {
        let rule = |pair: Field<'_>| {
            let Ok([condition, address]) = <[_; 2]>::try_from(pair.items()?) else {
                return Err(pair.error("expected a pair of properties and an address"));
            };
            let condition = condition.string_map()?;
            let parsed = address.string()?.parse::<Address>();
            Ok((condition, parsed.map_err(|flaw| address.error(flaw.to_string()))?))
        };
        list.items()?.into_iter().map(rule).collect()
    }

    /// Returns whether every action runs on this machine.
    pub fn is_local(&self) -> bool {
        self.address.is_none() && self.dispatch.is_empty()
    }

    /// Describes the backend in the form of justbuild's profile.
    pub fn to_json(&self) -> Value {
        let rules = self.dispatch.iter().map(|(condition, to)| json!([condition, to.to_string()]));
        let mut value =
            json!({"properties": self.properties, "dispatch": rules.collect::<Value>()});
        if let Some(address) = &self.address {
            value["address"] = json!(address.to_string());
        }
        value
    }

    /// Returns the text that is added to the key of a result, which then answers for no other
    /// backend.
    pub fn shard(&self) -> String {
        json!([self.to_json(), self.instance]).to_string()
    }

    /// Returns the number of the first rule that applies.
    pub(super) fn rule_for(&self, properties: &BTreeMap<&str, &str>) -> Option<usize> {
        let holds = |(name, value): (&String, &String)| properties.get(&**name) == Some(&&**value);
        self.dispatch.iter().position(|(condition, _)| condition.iter().all(holds))
    }
}
