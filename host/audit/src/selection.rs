//! Says what an audit varies for each action, and how far it searches.

use std::str::FromStr;

use belljar_executor::{Variation, Variations};
use belljar_graph::{Action, Setting};

use crate::cause::FlawCause;
use crate::search::SearchPlan;

/// A rule declares the whole environment, so nothing that runs its action would add to it.
const DECLARED: [Variation; 2] = [Variation::Locale, Variation::Environment];

#[derive(Clone, Copy)]
pub struct SearchSettings {
    /// This many runs with everything varied have to give what the build gave.
    pub reruns: usize,
    /// The search of each action ends after this many runs.
    pub max_reruns: Option<usize>,
    /// The search ends as soon as it is known whether the action is clean.
    pub is_quick: bool,
    /// These are varied besides those that are by default.
    pub vary: CauseSelection,
    pub no_vary: CauseSelection,
}

impl Default for SearchSettings {
    fn default() -> Self {
        let (vary, no_vary) = Default::default();
        Self { reruns: 1, max_reruns: None, is_quick: false, vary, no_vary }
    }
}

/// Some causes. Their text is `all`, or their names with commas between them.
#[derive(Clone, Copy, Default)]
pub struct CauseSelection {
    named: Variations,
    has_all: bool,
}

impl FromStr for CauseSelection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut selection, name) = (Self::default(), |it| FlawCause::Varied(it).name());
        for word in text.split(',').map(str::trim) {
            match Variation::ALL.into_iter().find(|it| name(*it) == word) {
                Some(variation) => selection.named |= variation,
                None if word == "all" => selection.has_all = true,
                None => {
                    let names = Variation::ALL.map(name).join(", ");
                    return Err(format!(
                        "{word:?} cannot be varied; choose `all`, or from {names}"
                    ));
                }
            }
        }
        Ok(selection)
    }
}

impl FromIterator<Self> for CauseSelection {
    fn from_iter<I: IntoIterator<Item = Self>>(selections: I) -> Self {
        selections.into_iter().fold(Self::default(), |all, more| Self {
            named: all.named | more.named,
            has_all: all.has_all || more.has_all,
        })
    }
}

impl SearchSettings {
    pub(crate) fn plan(&self, action: &Action) -> SearchPlan {
        let is_varied = |it: &Variation| self.why_not_varied(action, *it).is_none();
        SearchPlan {
            varied: Variation::ALL.into_iter().filter(is_varied).collect(),
            reruns: self.reruns,
            max_reruns: self.max_reruns,
            is_quick: self.is_quick,
            expects_listings: matches!(action.setting, Setting::Checkout { .. }),
        }
    }

    /// A cause that is named wins over `all`, and otherwise `no_vary` wins.
    pub(crate) fn why_not_varied(
        &self,
        action: &Action,
        variation: Variation,
    ) -> Option<&'static str> {
        let is_named = self.vary.named.contains(variation);
        if self.no_vary.named.contains(variation) || (self.no_vary.has_all && !is_named) {
            return Some("`--no-vary` leaves it out");
        }
        let is_declared = DECLARED.contains(&variation) && action.setting == Setting::Described;
        (is_declared && !is_named && !self.vary.has_all).then_some(
            "a described action declares its environment; `--vary` varies it all the same",
        )
    }
}
